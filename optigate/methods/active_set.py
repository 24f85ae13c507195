"""The compiler of an active-set core."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from optigate.fixedpoint.active_set.calibration import GUARD, Brief, Calibration, calibration_of
from optigate.fixedpoint.active_set.emulator import PivotEmulator, Pivots, Work
from optigate.fixedpoint.active_set.nodes import node_table
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.active_set.quantise import WIDEST_SUM, Arithmetic
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.arrangement import Arrangement, Part, arrange
from optigate.hdl.active_set.core import PivotCore
from optigate.hdl.active_set.generate import generate_pivoting, pivot_interface
from optigate.hdl.board.boards import Board
from optigate.hdl.component import Component
from optigate.hdl.generate import Hardware
from optigate.hdl.interface import Interface
from optigate.methods.results import Inputs
from optigate.problem.model import Cases, count, pick
from optigate.reference.active_set.cases import calibration_cases, with_best_priority
from optigate.reference.active_set.program import Unsuited, quadratic_program
from optigate.reference.active_set.scaling import normalised
from optigate.reference.active_set.solver import solve
from optigate.reference.active_set.tableau import Tableau, tableau_of
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.reference.oracle.oracle import typical_cases
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .base import Compiler, CoreSize, check_model, digest_of
from .header import header_comment

NAME = "active-set"
EQUATIONS = [
    "v = the rows' values at the unconstrained optimum",
    "until no free row is violated: the most violated row j enters, unless an active row must leave first",
    "a pivot on row j: c = column(j) / sqrt(|p|), v -= sign(p) c gap / sqrt(|p|), tableau -= sign(p) c c'",
]

_DSP_SHARE = 0.85  # Of a large part's DSP blocks. The last ones lie in corners, and cost more clock than they save.
_FEW_DSPS = 32
_FLOAT_SHARE = 0.1  # Of the tolerance: how far the method in float64 may be from the reference.


def part_of(board: Board, multipliers: int | None) -> Part:
    """A lane's wide product takes several DSP blocks, so by default the core may use nearly all that there are."""
    default = board.dsps if board.dsps <= _FEW_DSPS else math.floor(_DSP_SHARE * board.dsps)
    return Part(multipliers or default, board.family.multiplier_bits, board.luts, board.units)


class ActiveSetCompiler(Compiler):
    """Forms the tableau, calibrates its scaling and word, and lays it out on lanes.

    The first of these raises Unsuited if the problem is no strictly convex quadratic program.
    """

    @cached_property
    def _typical(self) -> Cases:
        return typical_cases(self.problem, self.checker.oracle)

    @cached_property
    def tableau(self) -> Tableau:
        return normalised(tableau_of(quadratic_program(self.problem.model, self._typical)), self._typical)

    def _check_against_reference(self, typical: Cases) -> None:
        """Fixed point is calibrated against float64, so float64 must first agree with an independent solver."""
        oracle = self.checker.oracle
        optima = oracle.solve_all(typical)
        if (optima.status == Status.INFEASIBLE).all():
            raise NoOptimum(Status.INFEASIBLE)
        runs = solve(self.tableau, typical)
        known = optima.status == Status.CONVERGED
        errors = oracle.error_measure.errors(runs.x[known], oracle.outputs_of(optima.x[known]))
        agree = (runs.status == optima.status) | (optima.status == Status.DIVERGED)
        if not agree.all() or errors.max(initial=0.0) > _FLOAT_SHARE * self.tolerance:
            raise Unsuited(
                "is not accurate enough on this problem even in float64, since its rows are nearly dependent"
            )

    @cached_property
    def calibration(self) -> Calibration:
        oracle = self.checker.oracle
        typical = self._typical
        self._check_against_reference(typical)
        cases, on_edge = calibration_cases(self.tableau, self.checker.drawn_from, typical)
        log.info("calibrating active-set on %d case%s", count(cases), "s" * (count(cases) > 1))
        brief = Brief(
            cases=cases,
            samples=min(count(self.checker.cases(None)), count(typical)),
            on_edge=on_edge,
            ranges=self.problem.ranges,
            sizes=[math.prod(shape) for shape in self.problem.output_shapes.values()],
            step_limit=self.solver.step_limit,
            errors=oracle.error_measure.errors,
            tolerance=self.tolerance,
        )
        return calibration_of(with_best_priority(normalised(self.tableau, cases), cases, brief.samples), brief)

    @property
    def arithmetic(self) -> Arithmetic:
        """The user's choices. The word is the longest if they left it open."""
        solver = self.solver
        guard = GUARD if solver.guard is None else solver.guard
        word = solver.word or WIDEST_SUM - guard
        return Arithmetic(word=word, guard=guard, margin_bits=0, rounding=solver.rounding or "nearest")

    @cached_property
    def passing(self) -> PivotProgram | None:
        """The program that gets every case of the calibration right, if there is one."""
        if self.solver.word:
            return self.calibration.passing(self.arithmetic)
        return self.calibration.shortest(self.arithmetic)

    @cached_property
    def program(self) -> PivotProgram:
        program = self.passing or self.calibration.best_effort(self.arithmetic)
        log.info(
            "network %s: %d rows, word %d with %d guard bits", NAME, program.rows, program.format.width, program.guard
        )
        if not program.certifies:
            self.warn("this precision misses the tolerance, so the core will never report convergence")
        elif self.passing is None:
            self.warn("at this precision the core does not give the right status for every case; try a longer word")
        return program

    @cached_property
    def emulator(self) -> PivotEmulator:
        return PivotEmulator(self.program)

    def work_of(self, program: PivotProgram) -> Work:
        return PivotEmulator(program).solve(self.calibration.sized.cases).work

    @cached_property
    def part(self) -> Part:
        return part_of(self.request.board, self.solver.multipliers)

    @cached_property
    def arrangement(self) -> Arrangement:
        return arrange(self.program, self.part, self.work_of(self.program))

    @property
    def network(self) -> str:
        return NAME

    @property
    def word(self) -> int:
        return self.program.format.width

    @property
    def formats(self) -> dict[str, Format]:
        return {row["name"]: Format.parse(row["format"]) for row in self.node_table()}

    @property
    def step_limit(self) -> int:
        return min(self.solver.step_limit or self.program.capacity, self.program.capacity)

    @cached_property
    def interface(self) -> Interface:
        digest = digest_of(self.program, self.step_limit)
        return pivot_interface(
            self.problem.name, self.program, list(self.problem.output_shapes), self.step_limit, digest
        )

    def choices(self) -> dict[str, Any]:
        program = self.program
        bits = {"word": self.word, "guard": program.guard, "setup_word": self.word, "rounding": program.rounding}
        settings = {"rows": program.rows, "lanes": self.arrangement.timing.layout.lanes, "step_limit": self.step_limit}
        return {"network": NAME, **bits, "overflow": self.solver.overflow or "saturate", "settings": settings}

    def node_table(self) -> list[dict[str, Any]]:
        return node_table(self.calibration.sized, self.program)

    def run(self, cases: Cases, model: str, warm: bool = False) -> Runs:
        """Every start is cold."""
        check_model(model)
        if model == "ode":
            raise OptigateError(f"'{NAME}' pivots, and has no continuous form; leave the network to auto")
        if model == "fixed":
            return self.emulator.solve(cases, self.step_limit)
        return solve(self.calibration.sized.tableau, cases, self.solver.step_limit)

    def cycles(self, runs: Runs) -> Ints:
        if not isinstance(runs, Pivots):
            raise TypeError("only the emulator counts a solve's work")
        return self.arrangement.timing.costs().of(runs.work)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        tableau = self.calibration.sized.tableau
        path = (
            solve(tableau, case, record=True).path if model == "float" else self.emulator.solve(case, record=True).path
        )
        return pivot_path(tableau, path, steps)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        case = pick(self.checker.cases(inputs), 0)
        x = self.path_of(case, model, int(self.run(case, model).steps[0]))
        return np.arange(len(x), dtype=np.float64), x

    def size(self) -> CoreSize:
        timing = self.arrangement.timing
        return CoreSize(timing.multipliers, timing.bound()[1])

    def component(self) -> Component:
        return PivotCore(self.arrangement.timing, self.interface, self.arrangement.front_end)

    def generate(self, bus: str, interleave: int | None) -> tuple[str, Hardware]:
        if interleave is not None:
            raise OptigateError(f"'{NAME}' cannot be interleaved; leave the network to auto")
        return generate_pivoting(self.arrangement, self.interface, bus, header_comment(self, EQUATIONS))


def pivot_path(tableau: Tableau, answers: Floats, steps: int) -> Floats:
    """A trajectory of exactly `steps` steps from zero. A variable that starts active is zero until its row has left."""
    taken = np.arange(steps + 1)
    path = answers[np.clip(taken - 1, 0, len(answers) - 1)]
    held = (tableau.outputs < tableau.forced) & (tableau.outputs >= taken[:, None] - 1)
    return np.where(held | (taken == 0)[:, None], 0.0, path)
