"""The stop threshold of a core with inputs, held against far more cases than it was tuned on.

The cases come in pairs of neighbours. Each is solved cold, and warm from its partner: a warm start can begin where a
slow mode is far from rest but hardly moves, which a cold start never meets. A search then closes in on the worst.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.format import Format
from optigate.problem.declarations import Input, Solver
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import drawn_cases, join, neighbours
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import LOOP
from optigate.reference.flows.tuning.hard_cases import edge_cases
from optigate.reference.flows.tuning.plan import Plan
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status

from .wordlength import DSP_BITS, Quantised, StaticTarget, wide_setup, with_narrow_products

_SEED = 20
_ALLOWED = 0.9  # Of the tolerance, for the worst error that is found. The rest is for cases that the search missed.
_CLOSE_CALL = 0.7  # Of the tolerance. A core whose worst error is above this is tried on further pools of cases.
_POOLS = 4
# Cases times steps times a step's operations, for about a second. Without exact optima, float64 runs take most of it.
_EXACT_EFFORT = 4e9
_FLOAT_EFFORT = 1.5e9
_REFERENCE_EFFORT = 400_000  # Cases times the problem's size, for the exact optima.
_WHOLE_EFFORT = 1.5e11  # In the same unit, for all the cores and thresholds that are tried: some 15 seconds.
_FLOAT_COST = 6  # What float64 takes for an operation, beside the emulator with its lanes.
_FEWEST_PAIRS = 16
_AMPLE_PAIRS = 1024
_MOST_PAIRS = 8192
_EDGE_SHARE = 16  # One case in this many lies at the edge of feasibility, where there is one.
_GENERATIONS = 4  # Of the search, which together cost half of what the pairs do.
_PARENTS = 8  # The worst pairs, from which a generation descends.
_CONFIRMED = 6  # Of the answers that differ most from float64's, the oracle judges this many.
_FLOAT_THRESHOLD = 1 / 64  # Of the plan's own: float64 then stops far inside the tolerance.
_OTHER_OPTIMUM = 30  # Tolerances. Float64 and the core that end this far apart may have found different optima.
_PATIENCE = 8  # A case may take this many times the plan's steps.
_THRESHOLD_SHARES = (1, 0.75, 0.5, 0.35, 0.25, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
_MOST_STALLED = 5e-4  # The share of cases that may end in a limit cycle before that is worth more bits.
_SLOWER = 1.1  # Times float64's steps, plus `_SPARE_STEPS`. A core that takes more is waiting for its noise to dip.
_SPARE_STEPS = 4
_LUCK = 1.05  # In the noise, steps that differ by less are a matter of luck, and the safer core is the better.
_MOST_RETRIED = 64  # Of the cases that reach the step limit, so many are tried in float64.
_MORE_GUARD = 8
_WIDER_WORDS = 2


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A core, with the worst error that it was seen to call converged from a cold and from a warm start.

    `stalled` is the share of cases that float64 solves, and on which rounding keeps the core from stopping.
    """

    core: Quantised
    cold_error: float
    warm_error: float
    stalled: float


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Case i of the first half of `cases` goes with case i of the second. `optima` has their outputs, or NaN."""

    cases: Cases
    optima: Floats

    @property
    def partners(self) -> Ints:
        return np.roll(np.arange(len(self.optima)), len(self.optima) // 2)

    def around(self, chosen: Ints) -> _Pairs:
        """The pairs that hold the `chosen` cases."""
        index = np.concatenate([chosen, self.partners[chosen]])
        return _Pairs(pick(self.cases, index), self.optima[index])


@dataclass(frozen=True, eq=False)
class _Probe:
    """How a core did on some pairs. `worst` are the pairs with its largest errors."""

    cold_error: float
    warm_error: float
    stalled: float
    worst: _Pairs

    def error(self, *, warm: bool) -> float:
        """The worst error, where warm starts count or where they do not."""
        return max(self.cold_error, self.warm_error) if warm else self.cold_error

    def joined(self, later: _Probe, *, warm: bool) -> _Probe:
        """The worst of both. The share that stalls stays this one's, since later pairs are no fair sample."""
        return _Probe(
            cold_error=max(self.cold_error, later.cold_error),
            warm_error=max(self.warm_error, later.warm_error),
            stalled=self.stalled,
            worst=later.worst if later.error(warm=warm) > self.error(warm=warm) else self.worst,
        )


class _Calibration:
    def __init__(self, target: StaticTarget, inputs: Mapping[str, Input]) -> None:
        self._target = target
        self._plan = target.plan
        self._inputs = inputs
        self._oracle = target.plan.accuracy.oracle
        self._tolerance = target.plan.accuracy.tolerance
        self._limit = min(self._plan.step_limit, _PATIENCE * ((self._plan.steps or 0) + 8))
        self.spent = 0.0
        self._pools: list[_Pairs] = []
        self._random = np.random.default_rng(_SEED)
        self._known_hard: list[_Pairs] = []  # Pairs that have failed a core, and so are tried first on the next.

    @property
    def exhausted(self) -> bool:
        return self.spent > _WHOLE_EFFORT

    @cached_property
    def _float(self) -> FloatSolver:
        return FloatSolver(self._plan.step)

    @cached_property
    def _number(self) -> int:
        """The pairs that the effort allows."""
        model = self._oracle.model
        cases = (_EXACT_EFFORT if self._oracle.quick else _FLOAT_EFFORT) / (self._float.work * (self._plan.steps or 1))
        cases = min(cases, _REFERENCE_EFFORT / (model.size + len(model.rows)))
        return int(np.clip(cases / 2, _FEWEST_PAIRS, _MOST_PAIRS))

    @cached_property
    def _allowed(self) -> float:
        """The fewer the pairs, the more of the tolerance is left for the cases that they miss."""
        return _ALLOWED * self._tolerance * (min(self._number / _AMPLE_PAIRS, 1.0) if self._plan.further_cases else 1.0)

    def _paired(self, first: Cases, second: Cases) -> _Pairs:
        cases = join(first, second)
        if self._oracle.quick:
            return _Pairs(cases, self._oracle.outputs_of(self._oracle.solve_all(cases).x))
        runs = self._float.solve(cases, 2 * self._limit, _FLOAT_THRESHOLD * self._plan.threshold)
        self.spent += _FLOAT_COST * self._float.work * float(runs.steps.sum())
        return _Pairs(cases, np.where((runs.status <= Status.STEP_LIMIT)[:, None], runs.x, np.nan))

    def _drawn(self, seed: int) -> Cases:
        drawn = drawn_cases(self._inputs, self._number, seed)
        if not self._oracle.quick:
            return drawn
        feasible = pick(drawn, self._oracle.solve_all(drawn).found)
        return join(join(feasible, self._plan.cases), edge_cases(self._oracle, drawn, self._number // _EDGE_SHARE))

    def _pool(self, index: int) -> _Pairs:
        """Each pool is drawn once, and serves every core."""
        if index == len(self._pools):
            drawn = self._drawn(_SEED + index)
            self._pools.append(self._paired(drawn, neighbours(drawn, drawn, self._random)))
        return self._pools[index]

    def _offspring(self, parents: _Pairs) -> _Pairs:
        """Pairs near the parents: one side moves, or both do."""
        chosen = self._random.integers(len(parents.optima), size=max(self._number // (2 * _GENERATIONS), _PARENTS))
        others = self._pool(0).cases
        first = neighbours(pick(parents.cases, chosen), others, self._random)
        partners = pick(parents.cases, parents.partners[chosen])
        kept = self._random.uniform(size=(len(chosen), 1)) < 0.5
        moved = neighbours(first, others, self._random)
        return self._paired(first, {name: np.where(kept, partners[name], moved[name]) for name in first})

    def _errors(self, core: Quantised, pairs: _Pairs, runs: Runs, state: Ints) -> Floats:
        """The error of each answer that was called converged. Beside float64, only the largest are the oracle's own."""
        measure = self._oracle.error_measure
        judged = (runs.status == Status.CONVERGED) & ~np.isnan(pairs.optima).any(axis=1)
        errors = np.where(judged, measure.errors(runs.x, pairs.optima), 0.0)
        if self._oracle.quick:
            return errors
        if (apart := np.flatnonzero(errors > _OTHER_OPTIMUM * self._tolerance)).size:  # See how far they still drift.
            inputs = encode(core.lowering.program, pick(pairs.cases, apart))
            later = core.emulator.run(inputs, self._limit // 2, 0, state=state[apart])
            errors[apart] = measure.errors(runs.x[apart], later.x)
        suspects = [i for i in np.argsort(-errors)[:_CONFIRMED] if errors[i] > self._allowed / 2]
        errors = np.minimum(errors, self._allowed / 2)
        if suspects:
            true = self._oracle.answer_errors(pick(pairs.cases, suspects), runs.x[suspects], self._tolerance)
            errors[suspects] = np.where(np.isfinite(true), true, 0.0)
        return errors

    def _probe(self, core: Quantised, pairs: _Pairs) -> _Probe:
        inputs = encode(core.lowering.program, pairs.cases)
        cold = core.emulator.run(inputs, self._limit, core.threshold)
        cold_errors = self._errors(core, pairs, cold, cold.state)
        warm = core.emulator.run(inputs, self._limit, core.threshold, state=cold.state[pairs.partners])
        self.spent += self._float.work * float(cold.steps.sum() + warm.steps.sum())
        recovering = cold.status[pairs.partners] >= Status.OVERFLOW  # The core starts cold after these.
        counted = replace(warm, status=np.where(recovering, Status.OVERFLOW, warm.status))
        warm_errors = self._errors(core, pairs, counted, warm.state)
        worst = np.union1d(*(np.argsort(-errors)[: _PARENTS // 2] for errors in (cold_errors, warm_errors)))
        stalled = self._stalled(core, pairs.cases, cold)
        return _Probe(float(cold_errors.max()), float(warm_errors.max()), stalled, pairs.around(worst))

    def _in_float(self, core: Quantised, cases: Cases) -> Runs:
        """The same cases at the same threshold without rounding, given half the steps."""
        threshold = core.threshold * core.lowering.program.threshold.resolution
        return self._float.solve(cases, self._limit // 2, threshold)

    def _stalled(self, core: Quantised, cases: Cases, runs: Runs) -> float:
        lost = np.flatnonzero(runs.status == Status.STEP_LIMIT)
        if not lost.size:
            return 0.0
        solvable = self._in_float(core, pick(cases, lost[:_MOST_RETRIED])).status == Status.CONVERGED
        return float(solvable.mean()) * lost.size / len(runs.status)

    def _climb(self, core: Quantised, pairs: _Pairs, *, warm: bool) -> _Probe:
        """The worst of `pairs` and their offspring. The search ends at the first wrong answer.

        Among several optima there is none: it would end where one of them vanishes, and no word is long enough there.
        """
        worst = self._probe(core, pairs)
        for _ in range(0 if self._oracle.several_optima else _GENERATIONS):
            if worst.error(warm=warm) > self._allowed or self.exhausted:
                break
            worst = worst.joined(self._probe(core, self._offspring(worst.worst)), warm=warm)
        return worst

    def _examine(self, core: Quantised, *, warm: bool) -> _Probe:
        """The worst that is found of a core."""
        for pairs in reversed(self._known_hard):
            if (probe := self._probe(core, pairs)).error(warm=warm) > self._allowed:
                return replace(probe, stalled=0.0)
        worst = self._climb(core, self._pool(0), warm=warm)
        doubtful = 0.0 if self._oracle.several_optima else _CLOSE_CALL * self._tolerance
        for index in range(1, _POOLS):
            if doubtful < worst.error(warm=warm) <= self._allowed and not self.exhausted:
                worst = worst.joined(self._climb(core, self._pool(index), warm=warm), warm=warm)
        if worst.error(warm=warm) > self._allowed:
            self._known_hard.append(worst.worst)
        return worst

    def _at(self, core: Quantised, threshold: int) -> Quantised | None:
        """The core with a lower threshold, unless that lies in the noise of the cases that it was tuned on."""
        if threshold == core.threshold:
            return core
        cases = self._target.cases
        runs = core.emulator.run(encode(core.lowering.program, cases), self._limit, threshold)
        if (runs.status != Status.CONVERGED).any():
            return None
        lowered = replace(core, threshold=threshold, steps=int(runs.steps.max()))
        expected = self._in_float(lowered, cases).steps.max()
        return lowered if runs.steps.max() <= _SLOWER * expected + _SPARE_STEPS else None

    def tighten(self, start: Quantised, *, warm: bool) -> Calibrated:
        """The core at the largest threshold that accepts no wrong answer, or else at the lowest that still works."""
        found = Calibrated(start, np.inf, np.inf, 0.0)
        for threshold in dict.fromkeys(int(start.threshold * share) for share in _THRESHOLD_SHARES):
            if (core := self._at(start, threshold)) is None:
                break
            probe = self._examine(core, warm=warm)
            found = Calibrated(core, probe.cold_error, probe.warm_error, probe.stalled)
            if self.passes(found, warm=warm) or self.exhausted:
                break
        return found

    def passes(self, found: Calibrated, *, warm: bool) -> bool:
        return found.cold_error <= self._allowed and (found.warm_error <= self._allowed or not warm)


def affordable(plan: Plan) -> bool:
    """Whether the fewest pairs stay within the whole effort, even if float64 settles on none of them."""
    steps = 2 * min(plan.step_limit, _PATIENCE * (plan.steps or 0))
    return 2 * _FEWEST_PAIRS * steps * _FLOAT_COST * FloatSolver(plan.step).work <= _WHOLE_EFFORT


def _attempted(target: StaticTarget, precision: Precision) -> Iterator[Quantised]:
    """The core at that precision, if there is one and it meets the target."""
    try:
        core = target.attempt(precision)
    except OptigateError:  # No table or sum fits.
        return
    if core.steps is not None:
        yield core


def _with_generous_setup(target: StaticTarget, precision: Precision, pins: Mapping[str, Format | int]) -> Precision:
    """The same loop, with many bits before and after it. The user's `pins` stay."""
    analysis = target.analysis
    looping = {name for node, name in analysis.names.items() if analysis.usage.phases[node] in LOOP}
    kept = {
        name: pin
        for name, pin in precision.pins.items()
        if name in pins or name.endswith(".word") or name.removesuffix(".weights") in looping
    }
    return replace(precision, setup_word=max(precision.setup_word, wide_setup(precision.word)), pins=kept)


def _finer(
    target: StaticTarget, core: Quantised, solver: Solver, pins: Mapping[str, Format | int]
) -> Iterator[Quantised]:
    """The core with more and more bits where the user left them open, the cheapest first.

    Guard bits cost only adders, a word that one pass still holds costs no multiplier, and the set-up runs only once.
    Wide coefficients in the loop cost the most, so only the user's `pins` stay at the very end.
    """
    start = core.precision
    guarded = replace(start, guard=max(start.guard, _MORE_GUARD) if solver.guard is None else start.guard)
    if guarded != start:
        yield from _attempted(target, guarded)
    longer = [] if solver.word else [word for word in target.words if word > start.word][:_WIDER_WORDS]
    words = [word for word in (start.word, *longer) if word >= DSP_BITS or not longer] or longer[-1:]
    tried = [start, guarded]
    if DSP_BITS in longer and guarded != start:  # A longer word lengthens the states too, which may be enough.
        yield from _attempted(target, replace(start, word=DSP_BITS, setup_word=max(start.setup_word, DSP_BITS)))
    for word in words:
        lean = replace(guarded, word=word, setup_word=max(start.setup_word, word))
        if word > start.word:
            for wider in _attempted(target, lean if word <= DSP_BITS else replace(lean, pins=pins)):
                narrowed = with_narrow_products(target, solver, wider)
                lean = narrowed.precision
                yield narrowed
        tried.append(lean)
        if (generous := _with_generous_setup(target, lean, pins)) not in tried:
            tried.append(generous)
            yield from _attempted(target, generous)
    for word in words:
        if (widest := replace(guarded, word=word, setup_word=wide_setup(word), pins=pins)) not in tried:
            yield from _attempted(target, widest)


def calibrate(
    target: StaticTarget, core: Quantised, inputs: Mapping[str, Input], solver: Solver, pins: Mapping[str, Format | int]
) -> Calibrated:
    """Lower the threshold, and then add bits, until no wrong answer is found and hardly a case stalls.

    Up to a multiplier's width, bits are also added where they save steps.
    If warm starts cannot be made safe, the result is the first core that is safe from a cold start, or the nearest.
    """
    calibration = _Calibration(target, inputs)
    candidates = []
    safe: list[Calibrated] = []
    sound: list[Calibrated] = []  # Those of `safe` that hardly stall.
    quick = max(_SLOWER * (target.plan.steps or 0), (target.plan.steps or 0) + 1)
    for candidate in chain([core], _finer(target, core, solver, pins)):
        if sound and candidate.precision.word > DSP_BITS:
            break
        candidates.append(candidate)
        found = calibration.tighten(candidate, warm=True)
        if calibration.passes(found, warm=True):
            safe.append(found)
            if found.stalled <= _MOST_STALLED:
                sound.append(found)
                if solver.word or candidate.precision.word > DSP_BITS or (found.core.steps or 0) <= quick:
                    break
        if calibration.exhausted:
            break
    if sound:
        fewest = min(found.core.steps or 0 for found in sound)
        about_as_quick = (found for found in sound if (found.core.steps or 0) <= _LUCK * fewest)
        return min(about_as_quick, key=lambda found: (found.core.precision.word, found.warm_error))
    if safe:
        return min(safe, key=lambda found: found.stalled)
    warm_error = found.warm_error
    calibration.spent = 0.0
    tried = []
    for candidate in candidates:
        cold = calibration.tighten(candidate, warm=False)
        tried.append(replace(cold, warm_error=max(cold.warm_error, warm_error)))
        if calibration.passes(tried[-1], warm=False) or calibration.exhausted:
            break
    return min(tried, key=lambda found: found.cold_error)
