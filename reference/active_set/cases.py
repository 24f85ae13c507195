"""The cases that an active-set core is calibrated on."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from functools import reduce

import numpy as np

from optigate.problem.declarations import Input
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import beyond, bisected, drawn_cases, given_cases, join
from optigate.support.arrays import Bools, Ints
from optigate.support.runs import Status

from .solver import solve
from .tableau import Tableau

_EFFORT = 200_000  # Cases times rows: a second or two for all of a calibration's runs.
_FEWEST_DRAWS = 1000
_MOST_DRAWS = 8000
_PIVOT_EFFORT = 6e7  # Draws times rows times steps squared. It limits them where a solve takes dozens of steps.
_SEED = 11  # Apart from the seeds of the tuner, of studies and of `check`.
_EDGE_PAIRS = 128
_HALVINGS = 9  # Each pair ends this many halvings from the edge: near it, and still far outside the margin.
_FURTHER_HALVINGS = 20  # These end within any margin of the edge, and still outside float64's round-off.
_WAYS = 256
_WAY_HALVINGS = 16
_ROOT_GROWTH = 2.0  # Of the greatest 1/√pivot, from the cases near the edge to those on it.


class Origin(IntEnum):
    """Where a case comes from. The later, the sooner a core is let off solving it."""

    OWN = 0
    DRAWN = 1
    NEAR_EDGE = 2
    ON_EDGE = 3


def _edge_cases(tableau: Tableau, cases: Cases) -> tuple[Cases, Cases]:
    """Cases on both sides of the edge of feasibility, where the most rows are active and the pivots are least.

    The second lot lies on the edge itself, where the feasible set has no interior and round-off could empty it.
    """

    def feasible(some: Cases) -> Bools:
        return np.asarray(solve(tableau, some).status == Status.CONVERGED)

    status = solve(tableau, cases).status
    solved = np.flatnonzero(status == Status.CONVERGED)
    infeasible = np.flatnonzero(status == Status.INFEASIBLE)
    if not len(solved) or not len(infeasible):
        return pick(cases, slice(0)), pick(cases, slice(0))
    inside = pick(cases, np.resize(solved, _EDGE_PAIRS))
    outside = pick(cases, np.resize(infeasible, _EDGE_PAIRS))
    inside, outside = bisected(inside, outside, feasible, _HALVINGS)
    # Half a gap further from the edge, so that rounding the inputs cannot carry a case across it.
    further_in = {name: rows + (rows - outside[name]) / 2 for name, rows in inside.items()}
    further_out = {name: rows + (rows - inside[name]) / 2 for name, rows in outside.items()}
    near = join(further_in, further_out)
    on_edge, _ = bisected(inside, outside, feasible, _FURTHER_HALVINGS)
    # Where rows become dependent at the edge, a pivot vanishes there, and no word is long enough.
    return near, pick(on_edge, solve(tableau, on_edge).roots <= _ROOT_GROWTH * solve(tableau, further_in).roots.max())


def _narrow_regions(tableau: Tableau, cases: Cases) -> Cases:
    """On the way from one feasible case to another, the first with a new active set.

    Nearly dependent rows are active together only in a narrow region, which draws miss and such a way crosses.
    """

    def active(some: Cases) -> Bools:
        return np.asarray(solve(tableau, some).multipliers != 0)

    feasible = pick(cases, np.flatnonzero(solve(tableau, cases).status == Status.CONVERGED)[: 2 * _WAYS])
    ways = count(feasible) // 2
    if not ways:
        return pick(cases, slice(0))
    first, last = pick(feasible, slice(ways)), pick(feasible, slice(ways, 2 * ways))
    start = active(first)
    return bisected(first, last, lambda some: (active(some) == start).all(axis=1), _WAY_HALVINGS)[1]


def calibration_cases(tableau: Tableau, inputs: Mapping[str, Input], typical: Cases, own: int) -> tuple[Cases, Ints]:
    """The `typical` cases, as many seeded draws as a fixed effort allows, and cases at the edges of active sets
    and of feasibility.

    Each has its `Origin`, and the first `own` are the user's. Draws that float64 cannot decide are left out.
    """
    lots = [(pick(typical, slice(own)), Origin.OWN), (pick(typical, slice(own, None)), Origin.DRAWN)]
    if not inputs:
        return typical, np.array([Origin.OWN])
    draws = np.clip(_EFFORT // tableau.size, _FEWEST_DRAWS, _MOST_DRAWS)
    affordable = _PIVOT_EFFORT / (tableau.size * np.mean(solve(tableau, typical).steps ** 2.0) + 1)
    random = np.random.default_rng(_SEED)
    drawn = drawn_cases(inputs, max(int(min(draws, affordable)), 1), random)
    if not tableau.forced and any(declared.samples is not None for declared in inputs.values()):
        samples = given_cases(inputs)
        resampled = pick(samples, random.integers(count(samples), size=count(drawn) // 2 + 1))
        drawn = join(pick(drawn, slice(count(drawn) // 2 + 1)), beyond(inputs, resampled, random))
    near_edge, on_edge = _edge_cases(tableau, drawn)
    near_edge = join(near_edge, _narrow_regions(tableau, drawn))
    for cases, origin in ((drawn, Origin.DRAWN), (near_edge, Origin.NEAR_EDGE), (on_edge, Origin.ON_EDGE)):
        if count(cases):
            decided = np.isin(solve(tableau, cases).status, (Status.CONVERGED, Status.INFEASIBLE))
            lots.append((pick(cases, decided), origin))
    origins = np.concatenate([np.full(count(cases), origin) for cases, origin in lots])
    return reduce(join, (cases for cases, _ in lots)), origins
