"""From a quadratic program to an active-set core."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

from optigate.figures.page import Page
from optigate.figures.phase_portrait import Paths, add_portrait
from optigate.fixedpoint.active_set.calibration import GUARD, LONGEST_WORD, Calibration, Goal, calibration_of
from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.active_set.nodes import node_table
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.active_set.quantise import Arithmetic
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.arrangement import Arrangement, Part, arrange
from optigate.hdl.active_set.generate import pivot_hardware, pivot_logic
from optigate.hdl.board.boards import Board
from optigate.hdl.flows.estimate import Cost
from optigate.hdl.hardware import Logic
from optigate.hdl.interface import Interface
from optigate.methods.candidate import Candidate, digest_of
from optigate.problem.model import Cases, count, pick
from optigate.reference.active_set.cases import Origin, calibration_cases
from optigate.reference.active_set.program import Flat, Ridge, Unsuited, quadratic_program
from optigate.reference.active_set.scaling import normalised
from optigate.reference.active_set.solver import solve
from optigate.reference.active_set.tableau import Tableau, tableau_of
from optigate.reference.active_set.tuning import tuned, with_ridge
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.reference.oracle.oracle import typical_cases
from optigate.reference.oracle.tolerance import variable_sizes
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
_START_MEMORY_SHARE = 0.45  # Of the block memory. The pivots' columns need some, and a full part routes slowly.
_STORED_WORD_BITS = 36  # What a word of up to four DSP blocks takes there.
_FLOAT_SHARE = 0.1  # Of the tolerance: how far the method in float64 may be from the reference.


def part_of(board: Board, multipliers: int | None) -> Part:
    """A lane's wide product takes several DSP blocks, so by default the core may use nearly all that there are."""
    default = board.dsps if board.dsps <= _FEW_DSPS else math.floor(_DSP_SHARE * board.dsps)
    family = board.family
    return Part(multipliers or default, family.multiplier_bits, board.luts, board.brams, family.bram_bits, board.units)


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

    def _tableau(self, ridge: Ridge | None = None) -> Tableau:
        program = quadratic_program(self.problem.model, self._typical, ridge, self.problem.multipliers)
        return normalised(tableau_of(program), self._typical)

    @cached_property
    def tableau(self) -> Tableau:
        """Fixed point is calibrated against float64, so float64 must first agree with an independent solver."""
        oracle = self.checker.oracle
        try:
            tableau = self._tableau()
        except Flat:
            optima = oracle.solve_all(self._typical)
            sizes = variable_sizes(self.problem, optima.x[optima.found])
            cases, _ = calibration_cases(self._tableau(Ridge(1.0, sizes)), self.checker.drawn_from, self._typical, 0)
            tableau = with_ridge(lambda share: self._tableau(Ridge(share, sizes)), cases, self._same_answers)
        optima = oracle.solve_all(self._typical)
        if (optima.status == Status.INFEASIBLE).all():
            raise NoOptimum(Status.INFEASIBLE)
        runs = solve(tableau, self._typical)
        errors = oracle.answer_errors(self._typical, runs.x, self.tolerance)[optima.found]
        agree = (runs.status == optima.status) | (optima.status == Status.DIVERGED)
        if not agree.all() or errors.max(initial=0.0) > _FLOAT_SHARE * self.tolerance:
            raise Unsuited("is not accurate enough on this problem even in float64")
        return tableau

    def _same_answers(self, runs: Runs, others: Runs) -> bool:
        both = (runs.status == Status.CONVERGED) & (others.status == Status.CONVERGED)
        return bool((self.checker.distances(runs.x[both], others.x[both]) <= _FLOAT_SHARE * self.tolerance).all())

    def _room_for_tableaus(self, tableau: Tableau) -> int:
        """How many stored tableaus the board's block memory holds, each with the weights of two starts."""
        board = self.request.board
        features = sum(source.size for source in tableau.parameters) + 1
        words = tableau.size * (tableau.pivotable + 1 + 2 * features)
        return int(_START_MEMORY_SHARE * board.brams * board.family.bram_bits / _STORED_WORD_BITS / words)

    @cached_property
    def calibration(self) -> Calibration:
        tableau = self.tableau
        own = min(count(self.checker.cases(None)), count(self._typical))
        cases, origins = calibration_cases(tableau, self.checker.drawn_from, self._typical, own)
        if self.checker.oracle.quick:  # On the edge of feasibility, float64 itself can lose a case.
            agreed = solve(tableau, cases).status == self.checker.oracle.solve_all(cases).status
            cases, origins = pick(cases, agreed | (origins == Origin.OWN)), origins[agreed | (origins == Origin.OWN)]
        log.info("calibrating active-set on %d case%s", count(cases), "s" * (count(cases) > 1))
        goal = Goal(
            cases=cases,
            origins=origins,
            ranges=self.problem.ranges,
            sizes=[math.prod(shape) for shape in self.problem.output_shapes.values()],
            step_limit=self.solver.step_limit,
            measure=self.checker.oracle.error_measure,
            tolerance=self.tolerance,
            two_limbs=2 * self.request.board.family.multiplier_bits - 1,
        )
        room = self._room_for_tableaus(tableau) if self.problem.inputs else 0
        usual = pick(cases, origins <= Origin.DRAWN)
        return calibration_of(tuned(normalised(tableau, cases), usual, room), goal)

    @property
    def arithmetic(self) -> Arithmetic:
        """The user's choices. The word is the longest if they left it open."""
        solver = self.solver
        guard = GUARD if solver.guard is None else solver.guard
        word, guard = self._pinned_word or (solver.word or LONGEST_WORD, guard)
        return Arithmetic(word=word, guard=guard, margin_bits=0, rounding=solver.rounding or "nearest")

    @cached_property
    def passing(self) -> PivotProgram | None:
        """The program that gets every case of the calibration right, if there is one."""
        if self.solver.word or self._pinned_word:
            return self.calibration.passing(self.arithmetic)
        return self.calibration.shortest(self.arithmetic, self._holds_its_rows)

    def _holds_its_rows(self, program: PivotProgram) -> bool:
        """Without parameters, the objective and the violation are held to the tolerance too, as a flow's are."""
        if self.problem.inputs:
            return True
        answers = PivotEmulator(program).solve(self._typical).x
        return self.checker.oracle.all_within(self._typical, answers, self.tolerance, strict=True)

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
