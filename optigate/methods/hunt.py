"""The search for a core's hardest inputs, which draws seldom meet: its slowest, and its least accurate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from optigate.problem.declarations import Input
from optigate.problem.model import Cases, count, pick
from optigate.problem.plant import Plant
from optigate.problem.sampling import between, beyond, bisected, drawn_cases, given_cases, join, neighbours, where
from optigate.support.arrays import Floats, Ints
from optigate.support.runs import Status

from .checker import Checker
from .core import Core, cycles_of
from .results import steps_to_end

_POOL = 4096  # Draws. Every climb stays between them.
_ROUNDS = 48
_ROUNDS_A_HALVING = 6  # After so many, the lower half of the climbers start again from the upper half.
_MOST_CYCLES = 2e8  # Of all the solves in one climb. The emulator takes some tens of seconds for as many.
_MOST_JUDGED = 8  # Of the slow cases, where the reference takes milliseconds for each.
_HALVINGS = 20  # These bring two cases within about a port's last place.
_LOOP_LENGTH = 200
_KICKED = 0.05  # The share of a loop's samples at which it is disturbed.


@dataclass(frozen=True, eq=False)
class Hunt:
    """A climber moves a little towards one of the `pool`, and stays there unless that is worse."""

    core: Core
    checker: Checker
    pool: Cases
    random: np.random.Generator

    @staticmethod
    def of(core: Core, checker: Checker, random: np.random.Generator) -> Hunt:
        """The pool reaches a little beyond the samples, as the next run of the same plant does.

        It also pairs one sample's parameter with another's, since a new target can come in any state.
        """
        inputs = checker.drawn_from
        pool = drawn_cases(inputs, _POOL, random)
        if count(samples := given_cases(inputs)) > 1:
            chosen = pick(samples, random.integers(count(samples), size=_POOL))
            crossed = {name: random.permutation(rows) for name, rows in chosen.items()}
            pool = join(pool, beyond(inputs, where(np.arange(_POOL) % 2 == 0, chosen, crossed), random))
        return Hunt(core, checker, pool, random)

    @property
    def _inputs(self) -> Mapping[str, Input]:
        return self.checker.drawn_from

    def _drawn(self, number: int) -> Cases:
        return pick(self.pool, self.random.integers(count(self.pool), size=number))

    def _near(self, cases: Cases) -> Cases:
        """In every other case, about half of the entries that may lie anywhere in a range stay as they are."""
        moved = dict(neighbours(cases, self.pool, self.random))
        partly = self.random.uniform(size=(count(cases), 1)) < 0.5
        for name, declared in self._inputs.items():
            if declared.ranged and len(declared.shape) < 2:  # A matrix may have to stay definite.
                stays = partly & (self.random.uniform(size=moved[name].shape) < 0.5)
                moved[name] = np.where(stays, cases[name], moved[name])
        return moved

    def _climb(
        self, starts: Cases, score: Callable[[Cases], Floats | Ints], move: Callable[[Cases], Cases], tries: int
    ) -> Cases:
        """The climbers, best first. They set out from the best of `starts`, and make about so many `tries` in all."""
        heights = score(starts)
        order = np.argsort(-heights, kind="stable")[: max(tries // _ROUNDS, 1)]
        order = np.resize(order, max(tries // _ROUNDS, 1))
        cases, heights = pick(starts, order), heights[order]
        for turn in range(1, min(_ROUNDS, tries) + 1):
            tried = move(cases)
            reached = score(tried)
            cases, heights = where(reached >= heights, tried, cases), np.maximum(reached, heights)
            if not turn % _ROUNDS_A_HALVING:
                order = np.argsort(-heights, kind="stable").repeat(2)[: len(heights)]
                cases, heights = pick(cases, order), heights[order]
        return pick(cases, np.argsort(-heights, kind="stable"))

    def cycles(self, cases: Cases) -> Ints:
        """Of each solve that ends by itself, and 0 for the others."""
        runs = self.core.run(cases)
        return np.asarray(cycles_of(runs) * (steps_to_end(runs) >= 0))

    def _affordable(self, starts: Cases, solves: int) -> int:
        some = pick(starts, slice(_ROUNDS))
        return int(min(solves, _MOST_CYCLES / cycles_of(self.core.run(some)).mean()))

    def _well_posed(self, cases: Cases) -> Cases:
        """Without the wrong answers that no word would mend, at which a climb may end.

        Those are to a case that is infeasible by round-off, or to one with two optima that nearly tie. Only a strictly
        convex quadratic program is known to have no such ties.
        """
        verdicts = self.checker.verdicts(cases, self.core.run(cases))
        return pick(cases, ~verdicts.wrong | (verdicts.feasible & self.checker.oracle.quick))

    def slowest(self, starts: Cases, solves: int) -> Cases:
        """Slow cases, with the slowest first, after about so many `solves`. The slowest of the `starts` is the last."""
        climbers = self._climb(starts, self.cycles, self._near, self._affordable(starts, solves))
        fair = self._well_posed(pick(climbers, slice(None if self.checker.oracle.quick else _MOST_JUDGED)))
        return join(fair, pick(starts, self.cycles(starts).argmax()))

    def _steps(self, cases: Cases) -> Floats:
        runs = self.core.run(cases)
        return np.where(runs.status == Status.CONVERGED, runs.steps, np.inf)

    def _barely_stopping(self, cases: Cases) -> Cases:
        """Near each case, one at which the core would need a further step if it moved any more.

        That step is what the stop test lets go, so the error is greatest there.
        """
        others = self._near(cases)
        own, theirs = self._steps(cases), self._steps(others)
        quicker, slower = where(own <= theirs, cases, others), where(own <= theirs, others, cases)
        found, _ = bisected(quicker, slower, lambda some: self._steps(some) <= np.minimum(own, theirs), _HALVINGS)
        return where(np.isfinite(own + theirs), found, cases)  # The edge of feasibility has no right side.

    def _errors(self, cases: Cases) -> Floats:
        return self.checker.verdicts(cases, self.core.run(cases)).errors

    def least_accurate(self, starts: Cases, solves: int) -> Cases:
        """Cases that the core calls converged, with the greatest error first, after about so many `solves`."""
        tries = self._affordable(starts, solves) // _HALVINGS
        return self._well_posed(self._climb(self._barely_stopping(starts), self._errors, self._barely_stopping, tries))

    def disturbed_loops(self, plant: Plant, samples: int) -> Cases:
        """About so many samples of loops around the core, which are now and then thrown towards a draw.

        A loop that the core fails, or that leaves its ranges, starts again from a draw.
        """
        loops = max(samples // _LOOP_LENGTH, 1)
        cases = self._drawn(loops)
        visited = []
        for sample in range(min(_LOOP_LENGTH, samples)):
            visited.append(cases)
            runs = self.core.run(cases)
            following = plant.advance(cases, runs.x, sample % plant.samples)
            shares = self.random.uniform(size=loops) * (self.random.uniform(size=loops) < _KICKED)
            fresh = self._drawn(loops)
            cases = {**between(following, fresh, shares), **runs.kept}
            sound = runs.status == Status.CONVERGED
            for name, declared in self._inputs.items():
                sound &= ((declared.low <= cases[name]) & (cases[name] <= declared.high)).all(axis=1)
            cases = where(sound, cases, fresh)
        return reduce(join, visited)
