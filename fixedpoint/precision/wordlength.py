"""The choice of word length: the shortest that meets the tolerance on every checked case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from optigate.fixedpoint.analysis.prepare import prepare
from optigate.fixedpoint.analysis.sizing import HEADROOM, Analysis, Precision
from optigate.fixedpoint.emulator.emulator import Emulator, encode
from optigate.fixedpoint.format import Format
from optigate.fixedpoint.lowering.lowering import Lowering
from optigate.reference.graph.intervals import Interval
from optigate.reference.graph.nodes import Source
from optigate.reference.problem.declarations import WORDS, Solver
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.step import LOOP
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError
from optigate.reference.support.runs import Status
from optigate.reference.tuning.plan import Plan
from optigate.reference.tuning.tracking import Tracker, steady

DSP_BITS = 18
_LADDER = (12, 14, 16, 18, 20, 22, 24, 26, 28, 31, 35, 40, 44, 48)
_TWO_LIMBS = 2 * DSP_BITS - 1
_GUARDS = (4, 8, 12)
_MOST_NARROWED = 12
MARGIN = 0.85  # Checked cases stay within this share of the tolerance, which leaves room for unseen ones.


@dataclass(frozen=True, eq=False)
class Quantised:
    """A program with its stop threshold, as a code. `steps` is None if it misses the tolerance."""

    precision: Precision
    lowering: Lowering
    threshold: int
    steps: int | None

    @cached_property
    def emulator(self) -> Emulator:
        return Emulator(self.lowering.program)

    def path(self, case: Cases, steps: int) -> Floats:
        """The variables at the start and after each of exactly `steps` steps."""
        answer = self.lowering.program.answer
        rows = self.emulator.run(encode(self.lowering.program, case), steps, 0, record=True).paths[0]
        return answer.format.real(rows[:, -len(answer.slots) :])


class Target(Protocol):
    """What a precision must achieve."""

    analysis: Analysis
    words: Sequence[int]
    headroom: float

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
        lowering = Lowering(self.analysis, precision, self.plan.threshold)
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
    return min(max(2 * min(word, DSP_BITS) - 1, word + 8), WORDS[-1])


def _first(options: list[int], passes: Callable[[int], Quantised | None]) -> Quantised | None:
    """By bisection, the result of the first option that passes."""
    best, low, high = None, 0, len(options)
    while low < high:
        middle = (low + high - 1) // 2
        if found := passes(options[middle]):
            best, high = found, middle
        else:
            low = middle + 1
    return best


def choose_precision(target: Target, solver: Solver, pins: Mapping[str, Format | int] | None = None) -> Quantised:
    """Find the shortest word with generous guard bits and set-up, then trim those.

    If nothing meets the tolerance, the result has a zero threshold: that core never reports convergence.
    """
    base = Precision(
        word=solver.word or 0,
        guard=_GUARDS[-1] if solver.guard is None else solver.guard,
        setup_word=0,
        rounding=solver.rounding or "nearest",
        overflow=solver.overflow or "saturate",
        headroom=target.headroom,
        pins=dict(pins or {}),
    )
    target.analysis.check_pins(base.pins)

    def passing(precision: Precision) -> Quantised | None:
        try:
            found = target.attempt(precision)
        except OptigateError:  # No table or sum fits at this precision; another may do.
            return None
        return found if found.steps is not None else None

    def generous(word: int) -> Precision:
        return replace(base, word=word, setup_word=wide_setup(word))

    best = _first([solver.word] if solver.word else list(target.words), lambda word: passing(generous(word)))
    if best is None if solver.word else best and DSP_BITS < best.precision.word <= DSP_BITS + 2:
        best = passing(replace(generous(solver.word or DSP_BITS), headroom=base.headroom / 2)) or best
    if best is None:
        return target.attempt(
            replace(
                generous(solver.word or _TWO_LIMBS),
                guard=_GUARDS[1] if solver.guard is None else solver.guard,
            )
        )
    best = passing(replace(best.precision, setup_word=best.precision.word)) or best
    known = best.precision
    widths = list(range(known.word + 6, known.setup_word - 3, 2))
    if shorter := _first(widths, lambda width: passing(replace(known, setup_word=width))):
        best = passing(replace(known, setup_word=shorter.precision.setup_word + 2)) or shorter  # Keeps some margin.
    if solver.guard is None:
        known = best.precision
        best = _first(list(_GUARDS[:-1]), lambda guard: passing(replace(known, guard=guard))) or best
    for name, width in _double_passes(target.analysis, best.precision, keep_loop=solver.word is not None):
        if name not in best.precision.pins:
            single = replace(best.precision, pins={**best.precision.pins, name: width})
            # The other operand has two passes anyway, so more of its bits can make up for these.
            wider = not solver.word and DSP_BITS < single.word <= _TWO_LIMBS - 2
            roomy = replace(single, word=single.word + 2, setup_word=max(single.setup_word, single.word + 2))
            best = passing(single) or (passing(roomy) if wider else None) or best
    for name in _wide_operands(target.analysis, best.precision) if solver.word is None else ():
        found = passing(replace(best.precision, pins={name: DSP_BITS, **best.precision.pins}))
        if found and (found.steps or 0) <= (best.steps or 0) + 1:  # More steps show that it is close to a limit cycle.
            best = found
    if target.analysis.step.inputs:  # Spare bits are worth more as range, for inputs unlike the samples.
        best = passing(replace(best.precision, headroom=2 * best.precision.headroom)) or best
    return best


def _double_passes(analysis: Analysis, precision: Precision, *, keep_loop: bool) -> list[tuple[str, int]]:
    """The large products' operands that are too wide for one multiplier, with the width that would do."""
    width, phases = min(precision.word, DSP_BITS), analysis.usage.phases
    large = [
        node
        for node in sorted(analysis.weighted, key=lambda node: -len(node.weights))[:4]
        if len(node.weights) >= 16
        and precision.word_in(phases[node]) > width
        and not (keep_loop and phases[node] in LOOP)
    ]
    inputs = [o for node in large for o in node.operands if isinstance(o, Source) and o.role == "parameter"]
    names = [
        *(f"{analysis.names[node]}.weights" for node in large),
        *(analysis.names[source] for source in inputs),
    ]
    return [(name, width) for name in dict.fromkeys(names)]


def _wide_operands(analysis: Analysis, precision: Precision) -> list[str]:
    """The multiplier operands of a loop whose word just misses one pass. Often only a few need that word."""
    if not analysis.step.residuals or not DSP_BITS < precision.word <= DSP_BITS + 4:
        return []
    usage = analysis.usage
    return [
        f"{name}.word" if isinstance(node, Source) and node.role == "state" else name
        for node, name in reversed(analysis.names.items())
        if any(use.multiplied and usage.phases[use.consumer] in LOOP for use in usage.uses[node])
    ][:_MOST_NARROWED]


def static_target(plan: Plan, ranges: Mapping[str, Interval], columns: Sequence[str]) -> StaticTarget:
    """Observe the float64 runs of `plan`, whose parameters have the declared `ranges`."""
    step = prepare(plan.step)
    observed = FloatSolver(step).observe(
        plan.cases, 2 * plan.steps + 8 if plan.steps else plan.step_limit, plan.threshold / 4
    )
    analysis = Analysis(step, {s: ranges[s.name] for s in step.inputs}, observed, columns)
    # Unseen inputs need more margin than a constant problem, and 16 bits still fit every multiplier block.
    return StaticTarget(plan, analysis, plan.cases, [word for word in _LADDER if word >= 16 or not step.inputs])


class TrackingTarget:
    """A tracker may lag half as much again as it does in float64, so that a better formula is not wasted."""

    words: Sequence[int] = [word for word in _LADDER if 16 <= word <= _TWO_LIMBS]
    headroom = 4 * HEADROOM

    def __init__(self, tracker: Tracker, ranges: Mapping[str, Interval], tolerance: float) -> None:
        self._course, self._stream, step = tracker.course, tracker.course.sizing_stream(), prepare(tracker.step)
        runs = tracker.run(self._stream)
        errors = self._course.errors(self._stream, runs.x)[0]
        sound = np.cumsum((runs.status[: len(errors)] != Status.CONVERGED) | (errors > 1e3)) == 0
        self._stream = pick(self._stream, slice(max(int(sound.sum()), 3)))
        observed = FloatSolver(step).observe(self._stream, 1, 1.0, warm=True)
        self.analysis = Analysis(
            step, {s: ranges[s.name] for s in step.inputs}, observed, self._course.problem.columns()
        )
        lag = float(steady(errors[: count(self._stream)]).max())
        self._goal = max(min(1.5 * lag, max((lag + tolerance) / 2, 1.1 * lag)), 1e-5 * tolerance)

    def attempt(self, precision: Precision) -> Quantised:
        found = Quantised(precision, Lowering(self.analysis, precision, 0.0), 0, None)
        runs = found.emulator.run(encode(found.lowering.program, self._stream), 1, 0, warm=True)
        close = not runs.status.any() and steady(self._course.errors(self._stream, runs.x)[0]).max() <= self._goal
        return replace(found, steps=1) if close else found
