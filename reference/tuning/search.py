"""The search for the network, scaling and settings that meet the tolerance in the fewest cycles.

Effort is counted in operations and not in seconds, so that the same problem always gives the same core.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.reference.networks.base import Network, Option, Settings
from optigate.reference.networks.landscape import Landscape
from optigate.reference.problem.model import Cases
from optigate.reference.simulate.formulas import Formula
from optigate.reference.simulate.step import Flow, Step, discretise

from .trials import Accuracy, Trial, cycles_per_step

HORIZONS = (128, 1024, 8192, 65_536, 524_288)
_EFFORT = 2.5e9  # Operations per horizon, shared by the candidates.
_MOST_TRIALS = 150
Score = tuple[int, float]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything that fixes a step."""

    network: Network
    scaling: str
    land: Landscape
    settings: Settings
    formula: Formula

    def flow(self) -> Flow:
        return replace(self.network.flow(self.land, self.settings), slack=self.land.model.slack)

    def step(self) -> Step:
        return discretise(self.flow(), self.land.model.parameters, self.settings["step"], self.formula)


class Candidate:
    """A pattern search over one network's options, from `recipe`."""

    def __init__(self, recipe: Recipe, options: Mapping[str, Option]) -> None:
        self.recipe, self._options = recipe, {name: k for name, k in options.items() if len(k.ladder) > 1}
        self._guess = recipe.settings
        self.score: Score = (2, math.inf)
        self.trial: Trial | None = None
        self.stalled = False  # Whether longer runs no longer bring it closer, as in a limit cycle.

    def copy(self) -> Candidate:
        """A search that starts where this one stands."""
        return Candidate(self.recipe, self._options)

    def _moved(self, moves: Mapping[str, int]) -> Settings:
        settings: dict[str, Any] = dict(self.recipe.settings)
        for name, move in moves.items():
            ladder = self._options[name].ladder
            settings[name] = ladder[int(np.clip(ladder.index(settings[name]) + move, 0, len(ladder) - 1))]
        return settings

    def _moves(self, stride: int, paired: bool) -> Iterator[dict[str, int]]:
        if not paired:
            yield from ({name: sign * stride} for name in self._options for sign in (1, -1))
            return
        for first, second in itertools.combinations(self._options, 2):
            for a, b in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
                yield {first: a * stride, second: b * stride}

    def search(self, accuracy: Accuracy, cases: Cases, horizon: int, rival: float, effort: float) -> None:
        """Improve the recipe, trying runs of up to `horizon` steps that could beat `rival` cycles."""
        tried: set[tuple[Any, ...]] = set()
        self.score = (2, math.inf)

        def improves(settings: Settings) -> bool:
            nonlocal effort
            key = tuple(settings.values())
            if key in tried or (len(tried) > 1 and (effort < 0 or len(tried) >= _MOST_TRIALS)):
                return False
            tried.add(key)
            recipe = replace(self.recipe, settings=settings)
            step = recipe.step()
            cycles = cycles_per_step(step)
            best = self.score[1] if self.score[0] == 0 else 2 * rival
            trial = accuracy.trial(step, cases, int(min(horizon, 1.3 * best / cycles + 8)))
            effort -= trial.work + 2e5 * len(step.phases) + 300.0 * sum(node.size for node in step.phases)
            effort -= 200.0 * sum(len(getattr(node, "weights", ())) for node in step.phases)
            score = _score(trial, cycles)
            if better := score < (self.score[0], self.score[1] * 0.999):
                self.recipe, self.score, self.trial = recipe, score, trial
            return better

        improves(self.recipe.settings)
        improves(self._guess)  # Short runs favour long steps, which may never get close enough.
        for stride in (8, 16, 24) if self.score[0] == 2 or (self.score[1] > 1 and self.score[0]) else ():
            for move in self._moves(stride, False):
                improves(self._moved(move))
        for strides in ((4, False), (4, True)), ((2, False), (2, True)), ((1, False), (1, True)):
            while any(self._sweep(improves, stride, paired) for stride, paired in strides):
                pass
            if self.score[0] and rival < math.inf and len(tried) > 40:
                break

    def _sweep(self, improves: Callable[[Settings], bool], stride: int, paired: bool) -> bool:
        gained = False
        for move in self._moves(stride, paired):
            while improves(self._moved(move)):
                gained = True
        return gained


def _score(trial: Trial, cycles: float) -> Score:
    """Successes by their cycles, then failures by their error, then those that blow up."""
    if trial.steps is None:
        return (1, trial.error) if trial.error < math.inf else (2, 0.0)
    # A finer threshold needs a longer word, and past one multiplier's width a second pass.
    word = 1 + 0.02 * max(0.0, trial.bits - 12) + 0.4 * min(max(trial.bits - 17, 0.0), 1.0)
    ties = 1 + 0.01 * min(trial.error * 1e3, 1.0)
    return 0, trial.steps * cycles * word * ties * (100 if trial.detour else 1)


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    """The two that are worth long runs. One that has stalled gives way to any that has not blown up."""
    return sorted(candidates, key=lambda candidate: (candidate.score[0], candidate.stalled, candidate.score))[:2]


def best_of(candidates: list[Candidate], accuracy: Accuracy, cases: Cases, horizons: tuple[int, ...]) -> Candidate:
    """Lengthen the runs until a candidate succeeds; the others must then beat it."""
    for horizon in horizons:
        running = candidates if horizon < 5000 else _leaders(candidates)
        rival, effort = math.inf, _EFFORT * (1 if horizon < 5000 else 2) / len(running)
        for candidate in running:
            before = candidate.score
            candidate.search(accuracy, cases, horizon, rival, effort)
            candidate.stalled = horizon > 5000 and before[0] == 1 and candidate.score >= (1, 0.9 * before[1])
            if candidate.score[0] == 0:
                rival = min(rival, candidate.score[1])
        candidates = sorted(candidates, key=lambda candidate: candidate.score)
        best = candidates[0].trial
        if rival < math.inf and best and not (best.detour and horizon < 5000):
            break
        if best and best.work * 8 > 8 * _EFFORT:
            break
    return candidates[0]
