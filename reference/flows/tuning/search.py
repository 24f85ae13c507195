"""The search for the network, scaling and settings that meet the tolerance in the fewest cycles.

Effort is counted in operations and not in seconds, so that the same problem always gives the same core.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from optigate.graph.algebra import clip, concatenate
from optigate.graph.nodes import Clip, Node
from optigate.problem.model import Cases
from optigate.reference.flows.networks.base import Network, Option, Settings
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.formulas import Formula
from optigate.reference.flows.simulate.step import Flow, Step, discretise

from .trials import Accuracy, Trial, cycles_per_step

HORIZONS = (128, 1024, 8192, 65_536, 524_288)  # Steps of a trial; the next is tried when none succeeds.
_LONG_RUN = 5000  # Steps from which only the leading candidates go on, with twice the effort.
_EFFORT = 2.5e9  # Operations per horizon, shared by the candidates.
_BRIEF_EFFORT = 8e8
_MOST_TRIALS = 150
_PATIENT_TRIALS = 40  # After these, a candidate that still fails gives way to a rival that succeeds.
_ESCAPE_STRIDES = (8, 16, 24)  # Rungs of an option's ladder, to leave settings that are far from working.
_STRIDES = (4, 2, 1)
_LEAST_GAIN = 0.999  # A change must bring the score under this share of what it was.
_PROGRESS = 0.9  # A longer run must bring the error under this share, or the candidate has stalled.
_OVERRUN = 1.3  # A trial may run this much longer than the score that it has to beat.
# What building a step costs, in operations: for each node, each entry and each coefficient.
_NODE_COST = 2e5
_ENTRY_COST = 300.0
_WEIGHT_COST = 200.0
# A finer threshold needs a longer word, and past one multiplier's width a second pass.
_FREE_BITS = 12
_BIT_COST = 0.02
_ONE_PASS_BITS = 17
_SECOND_PASS_COST = 0.4
_TIE_BREAK = 0.01  # At most this share of a score goes to its remaining error,
_TIE_ERROR = 1e-3  # which counts up to here.
_DETOUR_COST = 100  # On settings that lead to worse local optima than plain descent does.


class Verdict(IntEnum):
    """How a trial ended, best first."""

    SETTLES = 0
    MISSES = 1
    BLOWS_UP = 2


class Score(NamedTuple):
    """Less is better. `cost` is the weighted cycles of a trial that settles, and the error of one that misses."""

    verdict: Verdict
    cost: float

    @property
    def settles(self) -> bool:
        return self.verdict == Verdict.SETTLES

    def beats(self, other: Score, share: float) -> bool:
        """Whether it has a better verdict, or the same at less than that `share` of the cost."""
        return self < Score(other.verdict, share * other.cost)


_UNTRIED = Score(Verdict.BLOWS_UP, math.inf)


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything that fixes a step. A negative entry of `certificates` shows a case to be infeasible."""

    network: Network
    scaling: str
    land: Landscape
    settings: Settings
    formula: Formula
    certificates: tuple[Node, ...] = ()

    def flow(self) -> Flow:
        flow = self.network.flow(self.land, self.settings)
        answer = flow.answer
        if bounds := self.land.answer_bounds:
            limited = isinstance(answer, Clip) and answer.operands[1:] == bounds
            answer = answer if limited else clip(answer, *bounds)
        return replace(flow, answer=answer, slack=concatenate([self.land.model.slack, flow.slack, *self.certificates]))

    def step(self) -> Step:
        return discretise(self.flow(), self.land.model.parameters, self.settings["step"], self.formula)


class Candidate:
    """A pattern search over one network's options, from `recipe`."""

    def __init__(self, recipe: Recipe, options: Mapping[str, Option]) -> None:
        self.recipe = recipe
        self.options = {name: option for name, option in options.items() if len(option.ladder) > 1}
        self._guess = recipe.settings
        self.score = _UNTRIED
        self.trial: Trial | None = None
        self.stalled = False  # Whether longer runs no longer bring it closer, as in a limit cycle.

    def copy(self) -> Candidate:
        """A search that starts where this one stands."""
        return Candidate(self.recipe, self.options)

    def _moved(self, moves: Mapping[str, int]) -> Settings:
        settings: dict[str, Any] = dict(self.recipe.settings)
        for name, move in moves.items():
            ladder = self.options[name].ladder
            settings[name] = ladder[int(np.clip(ladder.index(settings[name]) + move, 0, len(ladder) - 1))]
        return settings

    def _moves(self, stride: int, paired: bool) -> Iterator[dict[str, int]]:
        if not paired:
            yield from ({name: sign * stride} for name in self.options for sign in (1, -1))
            return
        for first, second in itertools.combinations(self.options, 2):
            for a, b in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
                yield {first: a * stride, second: b * stride}

    def search(self, accuracy: Accuracy, cases: Cases, horizon: int, rival: float, effort: float) -> None:
        """Improve the recipe, trying runs of up to `horizon` steps that could beat `rival` cycles."""
        tried: set[tuple[Any, ...]] = set()
        self.score = _UNTRIED

        def improves(settings: Settings) -> bool:
            nonlocal effort
            key = tuple(settings.values())
            if key in tried or (len(tried) > 1 and (effort < 0 or len(tried) >= _MOST_TRIALS)):
                return False
            tried.add(key)
            recipe = replace(self.recipe, settings=settings)
            step = recipe.step()
            cycles = cycles_per_step(step)
            to_beat = self.score.cost if self.score.settles else 2 * rival
            trial = accuracy.trial(step, cases, int(min(horizon, _OVERRUN * to_beat / cycles + 8)))
            effort -= trial.work + _building_cost(step)
            score = _score(trial, cycles)
            if not score.beats(self.score, _LEAST_GAIN):
                return False
            self.recipe = recipe
            self.score = score
            self.trial = trial
            return True

        improves(self.recipe.settings)
        improves(self._guess)  # Short runs favour long steps, which may never get close enough.
        if self.score > Score(Verdict.MISSES, 1.0):
            for stride in _ESCAPE_STRIDES:
                for move in self._moves(stride, False):
                    improves(self._moved(move))
        for stride in _STRIDES:
            while self._sweep(improves, stride, paired=False) or self._sweep(improves, stride, paired=True):
                pass
            if not self.score.settles and rival < math.inf and len(tried) > _PATIENT_TRIALS:
                break

    def _sweep(self, improves: Callable[[Settings], bool], stride: int, paired: bool) -> bool:
        gained = False
        for move in self._moves(stride, paired):
            while improves(self._moved(move)):
                gained = True
        return gained


def _building_cost(step: Step) -> float:
    entries = sum(node.size for node in step.phases)
    weights = sum(len(getattr(node, "weights", ())) for node in step.phases)
    return _NODE_COST * len(step.phases) + _ENTRY_COST * entries + _WEIGHT_COST * weights


def _score(trial: Trial, cycles: float) -> Score:
    """Successes by their cycles, then failures by their error, then those that blow up."""
    if trial.steps is None:
        return Score(Verdict.MISSES, trial.error) if trial.error < math.inf else Score(Verdict.BLOWS_UP, 0.0)
    second_pass = min(max(trial.bits - _ONE_PASS_BITS, 0.0), 1.0)
    word = 1 + _BIT_COST * max(0.0, trial.bits - _FREE_BITS) + _SECOND_PASS_COST * second_pass
    ties = 1 + _TIE_BREAK * min(trial.error / _TIE_ERROR, 1.0)
    return Score(Verdict.SETTLES, trial.steps * cycles * word * ties * (_DETOUR_COST if trial.detour else 1))


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    """The two that are worth long runs. One that has stalled gives way to any that has not blown up."""
    return sorted(candidates, key=lambda candidate: (candidate.score.verdict, candidate.stalled, candidate.score))[:2]


def best_of(candidates: list[Candidate], accuracy: Accuracy, cases: Cases, horizons: tuple[int, ...]) -> Candidate:
    """Lengthen the runs until a candidate succeeds; the others must then beat it."""
    for horizon in horizons:
        long_run = horizon > _LONG_RUN
        running = _leaders(candidates) if long_run else candidates
        effort = _EFFORT * (2 if long_run else 1) / len(running)
        rival = math.inf
        for candidate in running:
            before = candidate.score
            candidate.search(accuracy, cases, horizon, rival, effort)
            missed_before = before.verdict == Verdict.MISSES
            candidate.stalled = long_run and missed_before and not candidate.score.beats(before, _PROGRESS)
            if candidate.score.settles:
                rival = min(rival, candidate.score.cost)
        candidates = sorted(candidates, key=lambda candidate: candidate.score)
        best = candidates[0].trial
        if best is None:
            continue
        if rival < math.inf and (long_run or not best.detour):
            break
        if best.work > _EFFORT:  # One longer trial would take more than the whole effort.
            break
    return candidates[0]


def might_beat(candidates: list[Candidate], accuracy: Accuracy, cases: Cases, cycles: int, multipliers: int) -> bool:
    """Whether a brief search finds settings that settle every case in about that many `cycles`."""
    for candidate in candidates:
        horizon = int(cycles / cycles_per_step(candidate.recipe.step(), multipliers))
        trial = candidate.copy()
        if horizon:
            trial.search(accuracy, cases, horizon, cycles * multipliers, _BRIEF_EFFORT / len(candidates))
        if trial.score.settles:
            return True
    return False
