"""The analysis of ZeaD formulas as plots (after Sun, Tian and Wang 2019)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optigate.problem.model import Cases
from optigate.reference.flows.simulate.formulas import Formula, family_members
from optigate.reference.flows.tuning.tracking import ZhangTracker, steady

_STEPS = np.linspace(0, 2.2, 221)  # A little past Euler's bound.
_MEMBERS = 9  # Values of the free parameter; each costs two runs.


def draw_roots(axes: Any, formulas: Sequence[Formula]) -> None:
    """The modulus of each formula's largest root against the step. Below 1 it is stable."""
    for formula in formulas:
        axes.plot(_STEPS, [formula.radius(step) for step in _STEPS], linewidth=1.2, label=formula.name[:20])
    axes.axhline(1, color="0.3", linewidth=0.8)
    axes.set(ylim=(0, 1.6))


def draw_stable_range(axes: Any, family: str) -> None:
    """The stable steps and the fastest one, against the family's free parameter."""
    members = family_members(family, 3 * _MEMBERS)
    a = [float(formula.coefficients[-1]) for formula in members]
    axes.fill_between(a, [formula.step_bound for formula in members], alpha=0.25, label="stable")
    axes.plot(a, [formula.best_step for formula in members], label="fastest")


def draw_residuals(axes: Any, tracker: ZhangTracker, stream: Cases, family: str, gain: float) -> None:
    """The steady residual against the family's free parameter: at `gain` where that is stable, and at the fastest."""
    members = family_members(family, _MEMBERS)
    curves = {
        f"step {gain:g}": [(formula, gain) for formula in members if gain < formula.step_bound],
        "fastest step": [(formula, formula.best_step or gain) for formula in members],
    }
    for name, points in curves.items():
        runs = [replace(tracker, formula=f, gain=step, trials=tracker.trial_count).run(stream) for f, step in points]
        residuals = [steady(tracker.moving.errors(stream, run.x)[1]).max() for run in runs]
        axes.semilogy([float(formula.coefficients[-1]) for formula, _ in points], residuals, ".-", label=name)
