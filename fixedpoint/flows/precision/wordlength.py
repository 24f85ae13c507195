"""The choice of word length: the shortest that meets the tolerance on every checked case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from optigate.fixedpoint.flows.analysis.outputs import levelled, output_exponents
from optigate.fixedpoint.flows.analysis.prepare import prepare
from optigate.fixedpoint.flows.analysis.sizing import HEADROOM, Analysis, Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.fixedpoint.flows.lowering.lowering import LoweredStep, lower
from optigate.fixedpoint.format import Format
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Source
from optigate.problem.declarations import Solver
from optigate.problem.limits import limit_parameters
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import join
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import LOOP
from optigate.reference.flows.tuning.plan import Plan
from optigate.reference.flows.tuning.tracking import Tracker, steady
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError
from optigate.support.runs import Status

DSP_BITS = 18  # The operand width of a multiplier block.
_LADDER = (12, 14, 16, 18, 20, 22, 24, 26, 28, 31, 35, 40, 44, 48)  # 31 and 35 are two limbs of 16 and of 18 bits.
LONGEST_WORD = _LADDER[-1]  # With the most guard bits, its sums still fit the emulator's integers.
_SHORTEST_WITH_INPUTS = 16  # Unseen inputs need more margin than a constant problem; it still fits every block.
_TWO_LIMBS = 2 * DSP_BITS - 1
_GUARDS = (4, 8, 12)
_NOTCH = 2  # Bits from one word of the ladder to the next.
_LARGE_PRODUCT = 16  # Coefficients; below this, a second pass costs little.
_MOST_LARGE_PRODUCTS = 4
_LEAST_SETUP_GAIN = 6  # Bits; a set-up word that is any closer to the word does no more than the word.
_LOST = 1e3  # The error at which a tracker has lost its optimum.
_FEWEST_SAMPLES = 3
_FINEST_LAG = 1e-5  # Of the tolerance: no word is spent on less.
MARGIN = 0.85  # Checked cases stay within this share of the tolerance, which leaves room for unseen ones.


@dataclass(frozen=True, eq=False)
class Quantised:
    """A program with its stop threshold, as a code. `steps` is None if it misses the tolerance."""

    precision: Precision
    lowering: LoweredStep
    threshold: int
    steps: int | None

    @cached_property
    def emulator(self) -> Emulator:
        return Emulator(self.lowering.program)

    def without_warm_starts(self) -> Quantised:
        program = replace(self.lowering.program, always_cold=True)
        return replace(self, lowering=replace(self.lowering, program=program))

    def path(self, case: Cases, steps: int) -> Floats:
        """The variables at the start and after each of exactly `steps` steps."""
        answer = self.lowering.program.answer
        rows = self.emulator.run(encode(self.lowering.program, case), steps, 0, record=True).paths[0]
        return answer.real(rows[:, -len(answer.slots) :])


class Target(Protocol):
    """What a precision must achieve."""

    words: Sequence[int]
    headroom: float

    @property
    def analysis(self) -> Analysis: ...

    def attempt(self, precision: Precision) -> Quantised: ...


@dataclass(eq=False)
class StaticTarget:
    """Every case must converge within the tolerance, in not many more steps than float64 takes."""

    plan: Plan
    analysis: Analysis
    cases: Cases
    words: Sequence[int] = _LADDER
    headroom: float = HEADROOM
    share: float = MARGIN

    def attempt(self, precision: Precision) -> Quantised:
        lowering = lower(self.analysis, precision, self.plan.threshold)
        program = lowering.program
        found = Quantised(precision, lowering, 0, None)
        code, inputs = int(self.plan.threshold / program.threshold.resolution), encode(program, self.cases)
        for threshold in (code, code // 2) if self.plan.steps else ():
            runs = found.emulator.run(inputs, int(1.25 * (self.plan.steps or 0)) + 8, threshold)
            if (runs.status != Status.CONVERGED).any():
                break
            accuracy = self.plan.accuracy
            if accuracy.oracle.all_within(self.cases, runs.x, self.share * accuracy.tolerance, strict=accuracy.strict):
                return replace(found, threshold=threshold, steps=int(runs.steps.max()))
        return found


def wide_setup(word: int) -> int:
    """What two passes through a multiplier hold."""
    return min(max(2 * min(word, DSP_BITS) - 1, word + 8), LONGEST_WORD)


def _first(options: list[int], passes: Callable[[int], Quantised | None]) -> Quantised | None:
    """By bisection, the result of the first option that passes."""
    best = None
    low, high = 0, len(options)
    while low < high:
        middle = (low + high - 1) // 2
        if found := passes(options[middle]):
            best = found
            high = middle
        else:
            low = middle + 1
    return best


def choose_precision(target: Target, solver: Solver, pins: Mapping[str, Format | int] | None = None) -> Quantised:
    """Find the shortest word with generous guard bits and set-up, then trim those.

    If nothing meets the tolerance, the result has a zero threshold: that core never reports convergence.
    """
    target.analysis.check_pins(pins or {})
    search = _PrecisionSearch(target, solver, dict(pins or {}))
    best = search.shortest_word()
    if best is None:
        return search.last_resort()
    best = search.trim_setup_word(best)
    if solver.guard is None:
        best = search.trim_guard(best)
    best = search.narrow_large_products(best)
    if target.analysis.step.inputs:
        best = search.spend_on_range(best)
    return best


def with_narrow_products(target: Target, solver: Solver, core: Quantised) -> Quantised:
    """The core with one operand of each large product at a multiplier's width, where the target allows that."""
    return _PrecisionSearch(target, solver, core.precision.pins).narrow_large_products(core)


@dataclass(frozen=True, eq=False)
class _PrecisionSearch:
    """The steps of `choose_precision`. Each takes the best core so far, and gives that or a better one."""

    target: Target
    solver: Solver
    pins: Mapping[str, Format | int]

    def _generous(self, word: int, guard: int = _GUARDS[-1]) -> Precision:
        solver = self.solver
        return Precision(
            word=word,
            guard=guard if solver.guard is None else solver.guard,
            setup_word=wide_setup(word),
            rounding=solver.rounding or "nearest",
            overflow=solver.overflow or "saturate",
            headroom=self.target.headroom,
            pins=self.pins,
        )

    def _passing(self, precision: Precision) -> Quantised | None:
        try:
            found = self.target.attempt(precision)
        except OptigateError:  # No table or sum fits at this precision; another may do.
            return None
        return found if found.steps is not None else None

    def _with_half_headroom(self, word: int) -> Quantised | None:
        """One bit moves from range to resolution; operands may then saturate on the way."""
        return self._passing(replace(self._generous(word), headroom=self.target.headroom / 2))

    def shortest_word(self) -> Quantised | None:
        if word := self.solver.word:
            return self._passing(self._generous(word)) or self._with_half_headroom(word)
        best = _first(list(self.target.words), lambda word: self._passing(self._generous(word)))
        if best and DSP_BITS < best.precision.word <= DSP_BITS + _NOTCH:
            return self._with_half_headroom(DSP_BITS) or best
        return best

    def last_resort(self) -> Quantised:
        """A core of ordinary size, where no precision meets the tolerance."""
        return self.target.attempt(self._generous(self.solver.word or _TWO_LIMBS, _GUARDS[1]))

    def trim_setup_word(self, best: Quantised) -> Quantised:
        known = best.precision
        if same := self._passing(replace(known, setup_word=known.word)):
            return same
        widths = list(range(known.word + _LEAST_SETUP_GAIN, known.setup_word - _NOTCH - 1, _NOTCH))
        shorter = _first(widths, lambda width: self._passing(replace(known, setup_word=width)))
        if shorter is None:
            return best
        with_margin = replace(known, setup_word=shorter.precision.setup_word + _NOTCH)
        return self._passing(with_margin) or shorter

    def trim_guard(self, best: Quantised) -> Quantised:
        return _first(list(_GUARDS[:-1]), lambda guard: self._passing(replace(best.precision, guard=guard))) or best

    def narrow_large_products(self, best: Quantised) -> Quantised:
        """Fit one operand of each large product to a multiplier, which halves its passes."""
        chosen_word = self.solver.word is not None
        for name, width in _double_passes(self.target.analysis, best.precision, keep_loop=chosen_word):
            if name in best.precision.pins:
                continue
            single = replace(best.precision, pins={**best.precision.pins, name: width})
            found = self._passing(single)
            if found is None and not chosen_word and DSP_BITS < single.word <= _TWO_LIMBS - _NOTCH:
                word = single.word + _NOTCH  # The other operand has two passes anyway, and can make up for these bits.
                found = self._passing(replace(single, word=word, setup_word=max(single.setup_word, word)))
            best = found or best
        return best

    def spend_on_range(self, best: Quantised) -> Quantised:
        """Spare bits are worth more as range, for inputs unlike the samples."""
        return self._passing(replace(best.precision, headroom=2 * best.precision.headroom)) or best


def _double_passes(analysis: Analysis, precision: Precision, *, keep_loop: bool) -> list[tuple[str, int]]:
    """The large products' operands that are too wide for one multiplier, with the width that would do."""
    width, phases = min(precision.word, DSP_BITS), analysis.usage.phases
    large = [
        node
        for node in sorted(analysis.weighted, key=lambda node: -len(node.weights))[:_MOST_LARGE_PRODUCTS]
        if len(node.weights) >= _LARGE_PRODUCT
        and precision.word_in(phases[node]) > width
        and not (keep_loop and phases[node] in LOOP)
    ]
    inputs = [o for node in large for o in node.operands if isinstance(o, Source) and o.role == "parameter"]
    names = [
        *(f"{analysis.names[node]}.weights" for node in large),
        *(analysis.names[source] for source in inputs),
    ]
    return [(name, width) for name in dict.fromkeys(names)]


def static_target(plan: Plan, ranges: Mapping[str, Interval], columns: Sequence[str]) -> StaticTarget:
    """Observe the float64 runs of `plan`, whose parameters have the declared `ranges`."""
    oracle = plan.accuracy.oracle
    exponents = output_exponents(oracle.error_measure, oracle.outputs_of(oracle.solve_all(plan.cases).x))
    step = prepare(replace(plan.step, answer=levelled(plan.step.answer, exponents)))
    cases = join(plan.cases, plan.further_cases) if plan.further_cases else plan.cases
    observed = FloatSolver(step).observe(
        cases, 2 * plan.steps + 8 if plan.steps else plan.step_limit, plan.threshold / 4
    )
    declared = {source: ranges[source.name] for source in step.inputs}
    analysis = Analysis(step, declared, observed, columns, exponents, limit_parameters(oracle.model))
    words = [word for word in _LADDER if word >= _SHORTEST_WITH_INPUTS or not step.inputs]
    return StaticTarget(plan, analysis, plan.cases, words)


class TrackingTarget:
    """A tracker may lag half as much again as it does in float64, so that a better formula is not wasted."""

    words: Sequence[int] = [word for word in _LADDER if _SHORTEST_WITH_INPUTS <= word <= _TWO_LIMBS]
    headroom = 4 * HEADROOM

    def __init__(self, tracker: Tracker, ranges: Mapping[str, Interval], tolerance: float) -> None:
        self._tracker = tracker
        self._course = tracker.course
        self._ranges = ranges
        self._tolerance = tolerance

    @cached_property
    def _float_errors(self) -> Floats:
        """The error at each sample of the sizing stream, until float64 itself loses the optimum."""
        stream = self._course.sizing_stream()
        runs = self._tracker.run(stream)
        errors = self._course.errors(stream, runs.x)[0]
        lost = (runs.status[: len(errors)] != Status.CONVERGED) | (errors > _LOST)
        return errors[: max(int((np.cumsum(lost) == 0).sum()), _FEWEST_SAMPLES)]

    @cached_property
    def _stream(self) -> Cases:
        return pick(self._course.sizing_stream(), slice(max(len(self._float_errors), _FEWEST_SAMPLES)))

    @cached_property
    def analysis(self) -> Analysis:
        step = prepare(self._tracker.step)
        observed = self._tracker.observe(step, self._stream)
        declared = {source: self._ranges[source.name] for source in step.inputs}
        problem = self._course.problem
        return Analysis(step, declared, observed, problem.columns(), limits=limit_parameters(problem.model))

    @cached_property
    def _goal(self) -> float:
        """The lag that is allowed. Near the tolerance it is less than half as much again, but always a tenth."""
        lag = float(steady(self._float_errors).max())
        halfway = (lag + self._tolerance) / 2
        return max(float(np.clip(halfway, 1.1 * lag, 1.5 * lag)), _FINEST_LAG * self._tolerance)

    def attempt(self, precision: Precision) -> Quantised:
        found = Quantised(precision, lower(self.analysis, precision, 0.0), 0, None)
        runs = found.emulator.run(encode(found.lowering.program, self._stream), 1, 0, warm=True)
        close = not runs.status.any() and steady(self._course.errors(self._stream, runs.x)[0]).max() <= self._goal
        return replace(found, steps=1) if close else found
