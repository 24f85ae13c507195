"""Powers of two for a tableau's rows, multipliers and values, so that one fixed-point format holds them all."""

from __future__ import annotations

import math

import numpy as np

from optigate.problem.model import Cases, count, pick
from optigate.support.arrays import Floats, power_of_two

from .solver import Peaks, first_tableau, solve
from .tableau import Tableau

_TYPICAL_CASES = 256
_IMMOVABLE = 1e-24  # A compliance this far under the largest is round-off: no variable moves that row.
_NEAR = 2.0  # A row whose values stay this many times inside its bounds is taken never to be active.
MOST_PRIORITY = 31
_TYPICAL_PRIORITY = 12  # Leaves room for weights twice as large, and resolves a twelfth.
_LEANS = (0.0, -0.25, -0.5, 0.5, 1.0)


def compliances(tableau: Tableau, cases: Cases) -> Floats:
    """Each row's largest diagonal entry of C·P⁻¹·C': how far a unit force on the row moves it."""
    forced = tableau.forced
    if not forced:
        return np.diagonal(tableau.constant).copy()
    typical = pick(cases, np.unique(np.linspace(0, count(cases) - 1, _TYPICAL_CASES).astype(int)))
    largest = np.zeros(tableau.size)
    for entries in tableau.data(typical).entries:
        first = first_tableau(tableau, entries)
        hessian = 2 * tableau.unit * np.eye(forced) - first[:forced, :forced]
        rows = np.vstack([np.eye(forced), first[forced:, :forced]])
        largest = np.maximum(largest, np.einsum("ij,ji->i", rows, np.linalg.lstsq(hessian, rows.T, rcond=0)[0]))
    return largest


def normalised(tableau: Tableau, cases: Cases) -> Tableau:
    """The tableau with a diagonal near one, which makes the rows' violations comparable.

    A row that is never near a bound may be scaled down further, since its values would only cost range.
    """
    compliance = compliances(tableau, cases)
    movable = compliance > _IMMOVABLE * compliance.max()
    tableau = tableau.scaled(power_of_two(1 / np.sqrt(np.where(movable, compliance, 1.0))))
    data = tableau.data(cases)
    reached = solve(tableau, cases).peaks.rows
    nearest = np.minimum(np.abs(data.lower), np.abs(data.upper)).min(axis=0)
    idle = (_NEAR * reached < nearest) & (np.arange(tableau.size) >= tableau.forced)
    leaders = movable & ~idle
    common = reached[leaders].max(initial=0.0) or np.median(reached[movable]) or 1.0
    fitting = np.exp2(np.floor(np.log2(common / np.where(reached > 0, reached, common))))
    factors = np.where(idle, np.minimum(fitting, 1.0), 1.0)
    return tableau.scaled(np.where(movable, factors, fitting))


def balanced(tableau: Tableau, cases: Cases, share: float) -> tuple[Tableau, Peaks]:
    """A normalised tableau in which the entries, the roots and the values have peaks of about one size.

    The active rows' entries grow as the inverse of the least pivot. `share`, from 0 to 1, says how much of that
    growth a smaller unit of the multipliers takes back. That saves range, and costs those rows precision.
    """
    growth = max(solve(tableau, cases).peaks.entering_root, 1.0)
    tableau = tableau.scaled(multipliers=float(power_of_two(growth**-share)))
    peaks = solve(tableau, cases).peaks
    # Rows times s, with their unit times s², multiply the entries by s² and divide the roots by s.
    rows = float(power_of_two((max(peaks.root, 1.0) / max(peaks.entry, 1.0)) ** (1 / 3)))
    tableau = tableau.scaled(rows, multipliers=rows**2)
    peaks = solve(tableau, cases).peaks
    top = 2.0 ** math.ceil(math.log2(max(peaks.entry, peaks.column, peaks.root, 2 * tableau.unit, 1.0)))
    tableau = tableau.scaled(values=2.0 ** math.floor(math.log2(top / (peaks.value or top))))
    return tableau, solve(tableau, cases).peaks


def priorities(tableau: Tableau, cases: Cases) -> list[Floats]:
    """Whole weights for the choice of the entering row, from the cheapest in hardware on.

    Weights that complete the scaling to a unit diagonal choose the row that is furthest from the unconstrained
    optimum. Others lean towards or away from the units that the user wrote, which suits some problems better.
    """
    compliance = compliances(tableau, cases)[: tableau.pivotable]
    movable = compliance > _IMMOVABLE * compliance.max()
    exact = np.where(movable, compliance, compliance.max() or 1.0) ** -0.5
    written = 1 / tableau.scale[: tableau.pivotable]
    found = {(1.0,) * tableau.pivotable: None}
    for lean in _LEANS:
        weights = exact ** (1 - lean) * written**lean
        weights = np.clip(np.rint(weights * _TYPICAL_PRIORITY / np.median(weights)), 1, MOST_PRIORITY)
        found.setdefault(tuple(weights / np.gcd.reduce(weights.astype(np.int64))))
    return [np.pad(weights, (0, tableau.size - tableau.pivotable), constant_values=1.0) for weights in found]
