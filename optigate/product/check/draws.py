"""Runs fresh draws through a built core's emulator, cold and warm, and has each answer judged."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from optigate.methods.core import Core, cycles_of
from optigate.methods.hunt import Hunt
from optigate.methods.results import steps_to_end
from optigate.problem.declarations import positive
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import box_around, drawn_cases, join, neighbours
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
# For each draw: the worst draws that climbs set out from, the solves of each climb, and the samples of loops.
_STARTS = 0.02
_CLIMBED = 5
_LOOP_SAMPLES = 0.2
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


def _slowest(core: Core, lots: list[Cases]) -> dict[str, Any]:
    """The fields of a `Check` that tell of the slowest of these cases."""
    if not lots:
        return {"slowest": None}
    cases = reduce(join, lots)
    runs = core.run(cases)
    ended = steps_to_end(runs) >= 0
    slowest = int(np.argmax(cycles_of(runs) * ended))
    return {
        "slowest": pick(cases, slowest) if ended.any() else None,
        "slowest_cycles": int(cycles_of(runs)[slowest]),
        "worst_steps": int(runs.steps.max()),
    }


def _whole(value: object, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise OptigateError(f"{what} must be a whole number from {least} to {most:,}, found {value!r}")
    return int(value)


def _hunted(source: _Draws, cold: Solves) -> tuple[Cases, Solves]:
    """Disturbed loops, and the climbs from them and from the worst draws."""
    stored = source.stored
    hunt = Hunt.of(stored.core, stored.checker, np.random.default_rng([source.seed, _STREAM]))
    share = math.ceil(_STARTS * source.number)
    worst = [np.argsort(-figures, kind="stable")[:share] for figures in (cold.cycles, cold.verdicts.errors)]
    starts = join(source.again(np.concatenate(worst)) or {}, pick(hunt.pool, slice(-2 * share, None)))
    found = []
    if plant := stored.problem.plant:
        log.info("running disturbed loops")
        found.append(hunt.disturbed_loops(plant, math.ceil(_LOOP_SAMPLES * source.number)))
    log.info("climbing from the slowest and the least accurate cases")
    slow = hunt.slowest(reduce(join, [starts, *found]), _CLIMBED * source.number)
    found.append(slow)
    if stored.checker.oracle.quick:
        found.append(hunt.least_accurate(join(starts, pick(slow, slice(share))), _CLIMBED * source.number))
    cases = reduce(join, found)
    return cases, _judged(stored, cases, stored.core.run(cases))


def check(
    folder: str | os.PathLike[str],
    *,
    draws: int | None = None,
    seed: int = 0,
    certify: bool = False,
    time_limit: float = 120.0,
) -> Check:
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
    certify, time_limit
        Also find the most steps that any input needs, if that can be done within so many seconds.
    """
    stored = read_design(Path(folder))
    core = stored.core
    problem = stored.problem
    seconds = positive(time_limit, "the time limit")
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
    failed = source.again(_worst_first(cold, cold.verdicts.failed))
    ended = np.concatenate(steps) >= 0
    slow = [source.again(np.argmax(cold.cycles * ended, keepdims=True))] if ended.any() else []
    hunted = None
    if problem.inputs:
        cases, hunted = _hunted(source, cold)
        slow.append(cases)
        if hunted.verdicts.wrong.any():
            wrong = pick(cases, _worst_first(hunted, hunted.verdicts.wrong))
            failed = join(wrong, failed) if failed else wrong
    certificate = None
    if certify:
        log.info("splitting the ranges at every decision")
        certificate = core.certificate(box_around(stored.checker.drawn_from), seconds)
        slow.append(certificate.cases)
    return Check(
        name=problem.name,
        tolerance=stored.tolerance,
        seed=source.seed,
        cold=cold,
        warm=warm,
        hunted=hunted,
        certificate=certificate,
        failed=failed,
        failed_warm=source.again(only_warm, with_earlier=True),
        **_slowest(core, [cases for cases in slow if cases]),
    )
