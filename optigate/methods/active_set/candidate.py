"""From a quadratic program to an active-set core."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

from optigate.figures.page import Page
from optigate.figures.phase_portrait import Paths, add_portrait
from optigate.fixedpoint.active_set.calibration import GUARD, Brief, Calibration, calibration_of
from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.active_set.nodes import node_table
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.active_set.quantise import WIDEST_SUM, Arithmetic
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.arrangement import Arrangement, Part, arrange
from optigate.hdl.active_set.generate import pivot_hardware, pivot_logic
from optigate.hdl.board.boards import Board
from optigate.hdl.flows.estimate import Cost
from optigate.hdl.hardware import Logic
from optigate.hdl.interface import Interface
from optigate.methods.candidate import Candidate, digest_of
from optigate.problem.model import Cases, count
from optigate.reference.active_set.cases import calibration_cases, with_best_priority
from optigate.reference.active_set.program import Unsuited, quadratic_program
from optigate.reference.active_set.scaling import normalised
from optigate.reference.active_set.solver import solve
from optigate.reference.active_set.tableau import Tableau, tableau_of
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.reference.oracle.oracle import typical_cases
from optigate.support.arrays import Floats
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .core import ActiveSetCore
from .plots import add_pivots, pivot_path

NAME = "active-set"
EQUATIONS = [
    "v = the rows' values at the unconstrained optimum",
    "until no free row is violated: the most violated row j enters, unless an active row must leave first",
    "a pivot on row j: c = column(j) / sqrt(|p|), v -= sign(p) c gap / sqrt(|p|), tableau -= sign(p) c c'",
]

MOST_GUARD = 12
_DSP_SHARE = 0.85  # Of a large part's DSP blocks. The last ones lie in corners, and cost more clock than they save.
_FEW_DSPS = 32
_FLOAT_SHARE = 0.1  # Of the tolerance: how far the method in float64 may be from the reference.


def part_of(board: Board, multipliers: int | None) -> Part:
    """A lane's wide product takes several DSP blocks, so by default the core may use nearly all that there are."""
    default = board.dsps if board.dsps <= _FEW_DSPS else math.floor(_DSP_SHARE * board.dsps)
    return Part(multipliers or default, board.family.multiplier_bits, board.luts, board.units)


class ActiveSetCandidate(Candidate):
    """Forms the tableau, calibrates its scaling and word, and lays it out on lanes."""

    TUNING = ("_typical", "tableau", "calibration")
    SIZING = ("passing", "program")

    def objection(self) -> str | None:
        if self.problem.time:
            return "solves one fixed problem, and this one has [time]"
        if self.request.formats.graph or not (self._pinned_word or not self.request.formats.pins):
            return "has one word for all its nodes, so --formats must give all of them as Design.formats does"
        try:
            with suppress(NoOptimum):  # Each command reports that in its own way.
                _ = self.calibration
                for name, pin in self.request.formats.pins.items():
                    if self.formats.get(name) != pin:
                        return f"cannot have {pin} for {name} at a word of {self.word}"
        except Unsuited as objection:
            return str(objection)
        return None

    @property
    def _pinned_word(self) -> tuple[int, int] | None:
        """The word and the guard bits, if the pinned formats are those of an active-set core."""
        pins = self.request.formats.pins
        word, total = (pins.get(f"tableau.{name}", pins.get(name)) for name in ("stored", "value"))
        if isinstance(word, Format) and isinstance(total, Format) and 0 <= total.width - word.width <= MOST_GUARD:
            return word.width, total.width - word.width
        return None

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
        word, guard = self._pinned_word or (solver.word or WIDEST_SUM - guard, guard)
        return Arithmetic(word=word, guard=guard, margin_bits=0, rounding=solver.rounding or "nearest")

    @cached_property
    def passing(self) -> PivotProgram | None:
        """The program that gets every case of the calibration right, if there is one."""
        if self.solver.word or self._pinned_word:
            return self.calibration.passing(self.arithmetic)
        return self.calibration.shortest(self.arithmetic)

    @cached_property
    def program(self) -> PivotProgram:
        program = self.passing or self.calibration.best_effort(self.arithmetic)
        self.say(f"network {NAME}: {program.rows} rows, word {program.format.width} with {program.guard} guard bits")
        if (self.solver.step_limit or 0) > program.capacity:
            self.warn(f"the step limit is {program.capacity}, since each step takes a word of memory in every row")
        if not program.certifies:
            self.warn("this precision misses the tolerance, so the core will never report convergence")
        elif self.passing is None:
            self.warn("at this precision the core does not give the right status for every case; try a longer word")
        return program

    @cached_property
    def arrangement(self) -> Arrangement:
        work = PivotEmulator(self.program).solve(self.calibration.sized.cases).work
        return arrange(self.program, part_of(self.request.board, self.solver.multipliers), work)

    @property
    def network(self) -> str:
        return NAME

    @property
    def word(self) -> int:
        return self.program.format.width

    @property
    def step_limit(self) -> int:
        return min(self.solver.step_limit or self.program.capacity, self.program.capacity)

    @cached_property
    def interface(self) -> Interface:
        """It has no threshold."""
        program = self.program
        return Interface.named(
            self.problem.name,
            [(port.name, len(port.slots), port.format) for port in program.inputs],
            list(zip(self.problem.output_shapes, program.output_sizes, program.output_formats, strict=True)),
            step_limit=self.step_limit,
            threshold=0,
            threshold_format=Format(1, 0, signed=False),
            streams=False,
            digest=digest_of(program, self.step_limit),
        )

    @cached_property
    def core(self) -> ActiveSetCore:
        return ActiveSetCore(self.program, pivot_hardware(self.arrangement, self.interface))

    @property
    def cost(self) -> Cost:
        return self.arrangement.cost

    def logic(self) -> Logic:
        return pivot_logic(self.arrangement, self.interface)

    def equations(self) -> list[str]:
        return EQUATIONS

    def choices(self) -> dict[str, Any]:
        """An overflow never wraps: it ends the solve."""
        program = self.program
        bits = {"word": self.word, "guard": program.guard, "setup_word": self.word, "rounding": program.rounding}
        settings = {"rows": program.rows, "lanes": self.arrangement.timing.layout.lanes, "step_limit": self.step_limit}
        return {**bits, "overflow": "saturate", "settings": settings}

    def node_table(self) -> list[dict[str, Any]]:
        return node_table(self.calibration.sized, self.program)

    def run_float(self, cases: Cases, warm: bool) -> Runs:
        """Every start is cold."""
        return solve(self.calibration.sized.tableau, cases, self.solver.step_limit)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        tableau = self.calibration.sized.tableau
        runs = solve(tableau, case, record=True) if model == "float" else self.core.emulator.solve(case, record=True)
        return pivot_path(tableau, runs.path, steps)

    def add_figures(self, page: Page, cases: Cases, steps: int) -> None:
        add_pivots(page, self.problem.columns(), self.calibration.sized.tableau, self.program, cases)
        reference, fixed = (self.path_of(cases, model, steps) for model in ("float", "fixed"))
        add_portrait(page, self.problem, cases, Paths(reference, fixed))
