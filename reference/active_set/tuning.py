"""The choices that leave a tableau's answers alone: its ridge, priorities, bold steps and stored starts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from optigate.graph.algebra import as_linear
from optigate.problem.model import Cases
from optigate.support.arrays import Floats, power_of_two
from optigate.support.runs import Runs, Status

from .affine import varies
from .scaling import priorities
from .solver import Pivoting, most_steps, solve, solve_data
from .tableau import CaseData, Tableau

_SLOWNESS = 6  # Tuning lowers the mean of the effort to this power: a smooth stand-in for the worst case.
_TRIED_STARTS = 12  # For each one that is stored.
_LEAST_GAIN = 0.01  # Of the slowness. A further start that gains less is not worth its memory.
_CHOICE_EFFORT = 1.0  # Pivots, that the choice of a start takes in every solve.
_WEAK_SHARE = 0.01  # Of the cases: those with the least pivots. Neither a bold step nor a start goes that low.
_SEED = 12
_RIDGES = 8.0 ** -np.arange(1, 10)  # The last leaves about 20 bits of the longest word for the answer.


def _slowness(effort: Floats) -> float:
    return float(np.mean(effort**_SLOWNESS) ** (1 / _SLOWNESS))


def _solve(tableau: Tableau, data: CaseData) -> Pivoting:
    return solve_data(tableau, data, most_steps(tableau))


def _quickest(tableaus: Iterable[Tableau], data: CaseData) -> Tableau:
    def length(tableau: Tableau) -> float:
        effort = _solve(tableau, data).effort
        return float(effort.max()) + _slowness(effort)

    return min(tableaus, key=length)


def _with_bold_steps(tableau: Tableau, data: CaseData) -> Tableau:
    """Bold steps can go round in a circle, so there are no more of them than a solve should take."""
    pivots = int(_solve(tableau, data).steps.max()) - tableau.forced
    counts = (tableau.forced + pivots, tableau.forced + pivots // 2, 0)
    return _quickest((replace(tableau, bold_steps=steps) for steps in counts), data)


def _seeds(tableau: Tableau, runs: Pivoting) -> Floats:
    """For each case, the multipliers of a start that would suit it. They are all zero where none is sound."""
    fixed = ~varies(tableau.lower) & ~varies(tableau.upper)
    sound = (runs.status == Status.CONVERGED) & (runs.roots**2 * tableau.bold_pivot <= 1)
    return np.asarray(runs.multipliers * fixed * sound[:, None])


def _with_mirror(tableau: Tableau, multipliers: Floats) -> Floats:
    """The same rows at their other bounds make a second start, which shares the first one's tableau."""
    widths = as_linear(tableau.upper).bias - as_linear(tableau.lower).bias
    return np.array([multipliers, -multipliers] if np.isfinite(widths[multipliers != 0]).all() else [multipliers])


def _with_starts(tableau: Tableau, data: CaseData, most_tableaus: int) -> Tableau:
    """Adds the start that helps most, of a few that suit slow cases, again and again."""
    cold = _solve(tableau, data)
    seeds = _seeds(tableau, cold)
    effort = cold.effort
    random = np.random.default_rng(_SEED)
    warm = tableau
    for _ in range(min(most_tableaus, tableau.pivotable // 2) if seeds.any() else 0):
        best_merits = warm.merits(data.start).max(axis=1)
        chances = effort**_SLOWNESS * seeds.any(axis=1)
        tried = []
        for seed in seeds[np.unique(random.choice(len(seeds), _TRIED_STARTS, p=chances / chances.sum()))]:
            alone = replace(tableau, stored=_with_mirror(tableau, seed))
            taken = alone.merits(data.start).max(axis=1) > best_merits
            if taken.any():
                changed = effort.copy()
                changed[taken] = _solve(alone, data.pick(taken)).effort
                tried.append((changed, alone.stored))
        changed, stored = min(tried, key=lambda pair: _slowness(pair[0]), default=(effort, tableau.stored))
        if _slowness(changed) < (1 - _LEAST_GAIN) * _slowness(effort):
            effort = changed
            warm = replace(warm, stored=np.vstack([warm.stored, stored]))
    return warm if effort.max() + _CHOICE_EFFORT < cold.effort.max() else tableau


def tuned(tableau: Tableau, cases: Cases, most_tableaus: int) -> Tableau:
    """The normalised `tableau`, made quick on `cases`. Stored starts may add so many further tableaus."""
    data = tableau.data(cases)
    plain = _solve(tableau, data)
    strong = np.quantile(plain.roots * (plain.status == Status.CONVERGED), 1 - _WEAK_SHARE)
    tableau = replace(tableau, bold_pivot=float(power_of_two(max(strong, 2.0) ** -2)) / 2)
    tableau = _with_bold_steps(tableau, data)
    tableau = _quickest((replace(tableau, priority=weights) for weights in priorities(tableau, cases)), data)
    if tableau.forced:  # Its tableau is not known before the solve.
        return tableau
    return _with_bold_steps(_with_starts(tableau, data, most_tableaus), data)


def with_ridge(tableau_at: Callable[[float], Tableau], cases: Cases, agree: Callable[[Runs, Runs], bool]) -> Tableau:
    """The tableau of the first ridge that gives the same answers as the one before. Each step costs bits of range."""
    earlier = solve(tableau_at(_RIDGES[0]), cases)
    for share in _RIDGES[1:]:
        tableau = tableau_at(share)
        if agree(earlier, runs := solve(tableau, cases)):
            break
        earlier = runs
    return tableau
