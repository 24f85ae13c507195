"""The cases that an active-set core is calibrated on, and the rows' priorities that make them quickest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optigate.reference.problem.declarations import Input
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.problem.sampling import drawn_cases, join
from optigate.reference.support.runs import Status

from .scaling import priorities
from .solver import solve
from .tableau import Tableau

_EFFORT = 200_000  # Cases times rows: a second or two for all of a calibration's runs.
_FEWEST_DRAWS = 1000
_MOST_DRAWS = 8000
_PIVOT_EFFORT = 6e7  # Draws times rows times steps squared. It limits them where a solve takes dozens of steps.
_SEED = 11  # Apart from the seeds of the tuner, of studies and of `check`.
_EDGE_PAIRS = 128
_HALVINGS = 9  # Each pair ends this many halvings from the edge: near it, and still far outside the margin.


def _edge_cases(tableau: Tableau, cases: Cases) -> Cases:
    """Cases on both sides of the edge of feasibility, where the most rows are active and the pivots are least."""
    status = solve(tableau, cases).status
    feasible = np.flatnonzero(status == Status.CONVERGED)
    infeasible = np.flatnonzero(status == Status.INFEASIBLE)
    if not len(feasible) or not len(infeasible):
        return {name: rows[:0] for name, rows in cases.items()}
    inside = pick(cases, np.resize(feasible, _EDGE_PAIRS))
    outside = pick(cases, np.resize(infeasible, _EDGE_PAIRS))
    for _ in range(_HALVINGS):
        middle = {name: (rows + outside[name]) / 2 for name, rows in inside.items()}
        solved = (solve(tableau, middle).status == Status.CONVERGED)[:, None]
        inside = {name: np.where(solved, middle[name], rows) for name, rows in inside.items()}
        outside = {name: np.where(solved, rows, middle[name]) for name, rows in outside.items()}
    # Half a gap further from the edge, so that rounding the inputs cannot carry a case across it.
    further_out = {name: rows + (rows - inside[name]) / 2 for name, rows in outside.items()}
    further_in = {name: rows + (rows - outside[name]) / 2 for name, rows in inside.items()}
    return join(further_in, further_out)


def calibration_cases(tableau: Tableau, inputs: Mapping[str, Input], typical: Cases) -> Cases:
    """The `typical` cases, then as many seeded draws as a fixed effort allows, then cases at the edge of feasibility.

    Draws that float64 itself cannot decide are left out.
    """
    if not inputs:
        return typical
    draws = np.clip(_EFFORT // tableau.size, _FEWEST_DRAWS, _MOST_DRAWS)
    affordable = _PIVOT_EFFORT / (tableau.size * np.mean(solve(tableau, typical).steps ** 2.0) + 1)
    drawn = drawn_cases(inputs, max(int(min(draws, affordable)), 1), _SEED)
    drawn = join(drawn, _edge_cases(tableau, drawn))
    decided = np.isin(solve(tableau, drawn).status, (Status.CONVERGED, Status.INFEASIBLE))
    return join(typical, pick(drawn, decided))


def with_best_priority(tableau: Tableau, cases: Cases, samples: int) -> Tableau:
    """The priorities with the fewest steps: at worst on the first `samples` cases, at worst on all, and on average."""

    def steps_of(candidate: Tableau) -> float:
        steps = solve(candidate, cases).steps
        return float(steps[: min(samples, count(cases))].max() + steps.max() + steps.mean())

    return min((replace(tableau, priority=weights) for weights in priorities(tableau, cases)), key=steps_of)
