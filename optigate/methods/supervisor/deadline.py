"""What a deadline asks of a solver: its slowest known cases, and the fewest multipliers that finish them in time."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from optigate.hdl.board.boards import Board
from optigate.methods.candidate import Candidate
from optigate.methods.core import cycles_of
from optigate.methods.hunt import Hunt
from optigate.methods.results import steps_to_end
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import drawn_cases, given_cases, join
from optigate.support.arrays import Ints
from optigate.support.errors import OptigateError

_CLOCK_SHARE = 0.72  # Of the clock that routing aims for. All but one of the cores in docs/benchmarks.md reach it.
_ROOM = 1.15  # A core is made smaller only while this much is to spare, for the slower cases that a long check finds.
_LADDER = 1.4  # From one number of multipliers that is tried to the next.
_SEED = 6
_DRAWN_CYCLES = 2e7  # The draws together take about this many of the core's cycles,
_DRAWS = range(64, 20_001)  # within these numbers.
_CLIMBED = 4  # Solves of the climb, for each draw.
_KEPT = 32


def planned_mhz(board: Board) -> float:
    """The clock that turns a time into cycles, before there is a routed one."""
    return round(_CLOCK_SHARE * board.family.aim_mhz)


def cycles_to_end(solver: Candidate, cases: Cases) -> Ints:
    """The cycles of each solve that ends by itself, and 0 for the others. If none does, the cycles of all."""
    runs = solver.core.run(cases)
    ended = steps_to_end(runs) >= 0
    return np.asarray(cycles_of(runs) * (ended | ~ended.any()))


def telling_cases(solver: Candidate) -> Cases:
    """The slowest cases among the samples, a loop's course, draws and climbs from them; and last the quickest."""
    inputs = solver.checker.drawn_from
    if not inputs:
        return solver.checker.cases(None)
    hunt = Hunt.of(solver.core, solver.checker, np.random.default_rng(_SEED))
    typical = cycles_of(solver.core.run(pick(hunt.pool, slice(_DRAWS[0])))).mean()
    draws = int(np.clip(_DRAWN_CYCLES / typical, _DRAWS[0], _DRAWS[-1]))
    cases = join(pick(given_cases(inputs), slice(_DRAWS[-1])), drawn_cases(inputs, draws, hunt.random))
    cycles = cycles_to_end(solver, cases)
    quickest = pick(cases, np.argmin(np.where(cycles > 0, cycles, np.inf)))
    return join(pick(hunt.slowest(cases, _CLIMBED * draws), slice(_KEPT)), quickest)


def smallest_in_time(
    usual: Candidate, most_multipliers: int, cycles: int, cases: Cases, fits: Callable[[Candidate], bool]
) -> Candidate:
    """Of `usual` and its like with other multipliers: the smallest that ends the `cases` within so many `cycles`.

    If none does, it is the quickest.
    """
    worst = {usual: int(cycles_to_end(usual, cases).max())}

    def in_time(multipliers: int) -> bool:
        try:
            other = usual.at(multipliers=multipliers)
            worst[other] = int(cycles_to_end(other, cases).max())
        except OptigateError:  # These are too few for it.
            return False
        return _ROOM * worst[other] <= cycles

    if _ROOM * worst[usual] <= cycles:
        rungs = {round(_LADDER**rung) for rung in range(most_multipliers.bit_length() * 3)}
        bisect_left(sorted(rung for rung in rungs if rung < usual.cost.dsps), True, key=in_time)
    elif worst[usual] > cycles:
        in_time(most_multipliers)

    def rank(solver: Candidate) -> tuple[bool, float, int]:
        return not fits(solver), max(_ROOM * worst[solver], cycles), solver.cost.area

    return min(worst, key=rank)
