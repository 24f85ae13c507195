"""The choice of word length: the shortest that meets the tolerance on every checked case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from ..reference.declarations import WORDS, Solver
from ..reference.errors import OptigateError
from ..reference.float_solver import FloatSolver
from ..reference.graph import Source
from ..reference.intervals import Interval
from ..reference.model import Cases
from ..reference.plan import Plan
from ..reference.runs import Status
from .emulator import Emulation, Emulator, encode
from .format import Format
from .lowering import Lowering
from .prepare import prepare
from .sizing import Analysis, Precision
from .usage import LOOP

DSP_BITS = 18
_LADDER = (12, 14, 16, 18, 20, 22, 24, 26, 28, 31, 35, 40, 44, 48)
_GUARDS = (4, 8, 12)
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


class Target(Protocol):
    """What a precision must achieve."""

    analysis: Analysis

    def attempt(self, precision: Precision) -> Quantised: ...


@dataclass(eq=False)
class Settling:
    """Every case must converge within the tolerance, in not many more steps than float64 takes."""

    plan: Plan
    analysis: Analysis
    cases: Cases

    def right(self, runs: Emulation, cases: Cases, share: float) -> bool:
        judge = self.plan.judge
        errors = judge.oracle.judge(cases, runs.x, judge.tolerance, strict=judge.strict)
        return bool((errors <= share * judge.tolerance).all())

    def attempt(self, precision: Precision) -> Quantised:
        lowering = Lowering(self.analysis, precision, self.plan.threshold)
        program = lowering.program
        found = Quantised(precision, lowering, 0, None)
        code, inputs = int(self.plan.threshold / program.threshold.resolution), encode(program, self.cases)
        for threshold in (code, code // 2) if self.plan.steps else ():
            runs = found.emulator.run(inputs, int(1.5 * (self.plan.steps or 0)) + 8, threshold)
            if (runs.status != Status.CONVERGED).any():
                break
            if self.right(runs, self.cases, MARGIN):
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

    best = _first([solver.word] if solver.word else list(_LADDER), lambda word: passing(generous(word)))
    if best is None if solver.word else best and DSP_BITS < best.precision.word <= DSP_BITS + 2:
        best = passing(replace(generous(solver.word or DSP_BITS), tight=True)) or best
    if best is None:
        return target.attempt(replace(generous(solver.word or 32), guard=_GUARDS[1] if solver.guard is None else solver.guard))
    best = passing(replace(best.precision, setup_word=best.precision.word)) or best
    if solver.guard is None:
        known = best.precision
        best = _first(list(_GUARDS[:-1]), lambda guard: passing(replace(known, guard=guard))) or best
    for name, width in _double_passes(target.analysis, best.precision, keep_loop=solver.word is not None):
        if name not in best.precision.pins:
            best = passing(replace(best.precision, pins={**best.precision.pins, name: width})) or best
    return best


def _double_passes(analysis: Analysis, precision: Precision, *, keep_loop: bool) -> list[tuple[str, int]]:
    """The large products' operands that are too wide for one multiplier, with the width that would do."""
    width, phases = min(precision.word, DSP_BITS), analysis.usage.phases
    large = [
        node
        for node in sorted(analysis.weighted, key=lambda node: -len(node.weights))[:4]
        if len(node.weights) >= 16 and precision.word_in(phases[node]) > width and not (keep_loop and phases[node] in LOOP)
    ]
    inputs = [o for node in large for o in node.operands if isinstance(o, Source) and o.role == "parameter"]
    names = [*(f"{analysis.names[node]}.weights" for node in large), *(analysis.names[source] for source in inputs)]
    return [(name, width) for name in dict.fromkeys(names)]


def settling(plan: Plan, ranges: Mapping[str, Interval], columns: Sequence[str]) -> Settling:
    """Observe the float64 runs of `plan`, whose parameters have the declared `ranges`."""
    step = prepare(plan.step)
    observed = FloatSolver(step).observe(plan.cases, 2 * plan.steps + 8 if plan.steps else plan.step_limit, plan.threshold / 4)
    return Settling(plan, Analysis(step, {s: ranges[s.name] for s in step.inputs}, observed, columns), plan.cases)
