"""Runs fresh draws through a built core's emulator, cold and warm, and has each answer judged."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from optigate.methods.core import cycles_of
from optigate.methods.results import steps_to_end
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import drawn_cases, join, neighbours
from optigate.product.output.design_file import Stored, read_design
from optigate.reference.oracle.oracle import Oracle
from optigate.support.arrays import Bools, Ints
from optigate.support.errors import OptigateError
from optigate.support.progress import counted, log
from optigate.support.runs import Runs

from .findings import Check, Solves

# The default draws, by the time that the reference takes for one: tens of microseconds, milliseconds, or more.
_QUICK_DRAWS = 100_000
_CONVEX_DRAWS = 10_000
_NONLINEAR_DRAWS = 2000
_MOST_DRAWS = 10_000_000  # Their verdicts take half a gigabyte.
_BATCHES_OF_DEFAULT = 50  # A batch is this share of the default draws, which keeps the progress moving.
_MOST_KEPT = 1000  # Failed cases, from each kind of start.
_STREAM = 0xC4EC  # Joins the seed, so that no seed repeats the draws that a core was tuned on.


def default_draws(oracle: Oracle) -> int:
    if oracle.quick:
        return _QUICK_DRAWS
    return _CONVEX_DRAWS if oracle.convex_quadratic or oracle.convex_conic else _NONLINEAR_DRAWS


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some draws. Each has an `earlier` input near it, whose solve leaves the state for its warm start."""

    cases: Cases
    earlier: Cases


@dataclass(frozen=True, eq=False)
class _Draws:
    """The draws of one check. Any batch can be drawn again, so none has to be kept."""

    stored: Stored
    number: int
    seed: int

    @property
    def _batch_size(self) -> int:
        return default_draws(self.stored.checker.oracle) // _BATCHES_OF_DEFAULT

    @property
    def batches(self) -> int:
        return math.ceil(self.number / self._batch_size)

    def batch(self, index: int) -> _Batch:
        inputs = self.stored.checker.drawn_from
        if not inputs:
            return _Batch({}, {})
        random = np.random.default_rng([self.seed, index, _STREAM])
        cases = drawn_cases(inputs, self._batch_size, random)
        earlier = neighbours(cases, cases, random)
        wanted = slice(self.number - index * self._batch_size)
        return _Batch(pick(cases, wanted), pick(earlier, wanted))

    def again(self, chosen: Ints, *, with_earlier: bool = False) -> Cases | None:
        """The `chosen` draws in that order, or None if there are none. `with_earlier` puts that input before each."""
        if not chosen.size or not self.stored.problem.inputs:
            return None
        indices, rows = np.divmod(chosen, self._batch_size)
        batches = {index: self.batch(index) for index in set(indices.tolist())}
        listed = []
        for index, row in zip(indices.tolist(), rows.tolist(), strict=True):
            if with_earlier:
                listed.append(pick(batches[index].earlier, row))
            listed.append(pick(batches[index].cases, row))
        return reduce(join, listed)


def _judged(stored: Stored, cases: Cases, runs: Runs) -> Solves:
    return Solves(stored.checker.verdicts(cases, runs), cycles_of(runs))


def _worst_first(solves: Solves, among: Bools) -> Ints:
    """Some of the draws in `among`: the wrong ones by their error, and then the unsolved ones."""
    chosen = np.flatnonzero(among)
    verdicts = solves.verdicts
    return np.asarray(chosen[np.lexsort((-verdicts.errors[chosen], ~verdicts.wrong[chosen]))][:_MOST_KEPT])


def _whole(value: object, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise OptigateError(f"{what} must be a whole number from {least} to {most:,}, found {value!r}")
    return int(value)


def check(folder: str | os.PathLike[str], *, draws: int | None = None, seed: int = 0) -> Check:
    """Try the core in a built folder on fresh inputs, and judge it by its own status against an independent solver.

    Parameters
    ----------
    folder
        What `Design.build` or `optigate build` wrote. Nothing in it is changed.
    draws
        How many inputs to draw from the parameters' ranges and samples. By default 100,000 for a strictly convex
        quadratic program, 10,000 for another quadratic or cone program, and 2,000 for the rest.
    seed
        Of the draws. With the same seed, more draws begin with the same ones.
    """
    stored = read_design(Path(folder))
    core = stored.core
    problem = stored.problem
    if problem.time:
        raise OptigateError(f"{folder}: a tracker has no stop test to check; give `verify` a stream with --inputs")
    number = default_draws(stored.checker.oracle) if draws is None else _whole(draws, "the draws", 1, _MOST_DRAWS)
    if not problem.inputs:
        log.info("the problem has no parameters, so there is only one case")
        number = 1
    source = _Draws(stored, number, _whole(seed, "the seed", 0, 2**63 - 1))
    starts_warm = core.starts_warm and bool(problem.inputs)
    log.info("checking %s draw%s, %s", f"{number:,}", "s" * (number > 1), "cold and warm" if starts_warm else "cold")
    cold_parts = []
    warm_parts = []
    steps = []
    for index in counted(range(source.batches), "batches of draws"):
        batch = source.batch(index)
        runs = core.run(batch.cases)
        steps.append(steps_to_end(runs))
        cold_parts.append(_judged(stored, batch.cases, runs))
        if starts_warm:
            warm_parts.append(_judged(stored, batch.cases, core.run(batch.cases, after=core.run(batch.earlier))))
    cold = Solves.joined(cold_parts)
    warm = Solves.joined(warm_parts) if warm_parts else None
    only_warm = _worst_first(warm, warm.verdicts.failed & ~cold.verdicts.failed) if warm else np.arange(0)
    ended = np.concatenate(steps) >= 0
    return Check(
        name=problem.name,
        tolerance=stored.tolerance,
        seed=source.seed,
        cold=cold,
        warm=warm,
        failed=source.again(_worst_first(cold, cold.verdicts.failed)),
        failed_warm=source.again(only_warm, with_earlier=True),
        slowest=source.again(np.argmax(cold.cycles * ended, keepdims=True)) if ended.any() else None,
    )
