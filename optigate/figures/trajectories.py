"""The variables against time, in float64 and in fixed point."""

from __future__ import annotations

import numpy as np

from optigate.support.arrays import Floats

from .page import Page, label

# These keep a plot readable, and its file small, for a problem of any size.
_MOST_CURVES = 8
_MOST_POINTS = 800
_MOST_DOTS = 60


def add_trajectories(page: Page, names: list[str], t: Floats, reference: Floats, fixed: Floats, unit: str) -> None:
    """Plot the variables against `t` in float64 and in fixed point, and the difference of the two."""
    shown = np.unique(np.linspace(0, len(t) - 1, _MOST_POINTS).astype(int))
    dots = shown[:: len(shown) // _MOST_DOTS + 1]
    travel = np.nan_to_num(np.ptp(fixed, axis=0))
    columns = np.sort(np.argsort(-travel, kind="stable")[:_MOST_CURVES])
    subject = f"The {_MOST_CURVES} variables that move most" if len(names) > _MOST_CURVES else "The variables"
    with page.plot(f"{subject}: float64 as lines, fixed point as dots.", unit, "value") as axes:
        for column in columns:
            (line,) = axes.plot(t[shown], reference[shown, column], linewidth=1.2, label=label(names[column]))
            axes.plot(t[dots], fixed[dots, column], ".", color=line.get_color(), markersize=4)
        axes.xaxis.get_major_locator().set_params(integer=unit == "step")
    with page.plot("The largest difference between fixed point and float64.", unit, "difference") as axes:
        difference = np.abs(fixed - reference).max(axis=1)[shown]
        if (difference > 0).any():
            difference[difference == 0] = np.nan
            axes.set_yscale("log")
        axes.plot(t[shown], difference, ".-", markersize=3)
        axes.xaxis.get_major_locator().set_params(integer=unit == "step")
