"""Euler and ZeaD formulas: dx/dt ≈ (c0·x[k+1] + c1·x[k] + ... + cn·x[k+1-n]) / τ.

The families are re-derived from their order conditions (Sun, Tian and Wang 2019 give the names).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from optigate.support.errors import OptigateError, unknown

F = Fraction


class _Family(NamedTuple):
    """Formulas of one length and order. The free parameter a is the coefficient of the oldest sample.

    `stable` is a range of a that has stable steps, without its ends: all there is, or the part that is of use.
    """

    default: Fraction | None
    coefficients: Callable[[Fraction], tuple[Fraction, ...]]
    stable: tuple[Fraction, Fraction] | None = None


_FAMILIES = {
    "euler": _Family(None, lambda a: (F(1), F(-1))),
    "central": _Family(None, lambda a: (F(1, 2), F(0), F(-1, 2))),
    "two-step": _Family(F(-1, 3), lambda a: (1 + a, -1 - 2 * a, a), (F(-1, 2), F(2))),
    "three-step": _Family(F(-1, 10), lambda a: (F(1, 2) - a, 3 * a, F(-1, 2) - 3 * a, a), (F(-1), F(0))),
    "four-step": _Family(
        F(1, 9), lambda a: (F(1, 3) + a, F(1, 2) - 4 * a, 6 * a - 1, F(1, 6) - 4 * a, a), (F(1, 12), F(1, 6))
    ),
    "five-step": _Family(
        F(1, 20),
        lambda a: (F(1, 4) - a, F(5, 6) + 5 * a, F(-3, 2) - 10 * a, F(1, 2) + 10 * a, F(-1, 12) - 5 * a, a),
    ),
}
_MOST_COEFFICIENTS = 12  # Each one costs a register for every state.
_LARGEST_COEFFICIENT = 1e6  # Exact fractions of any size could take the parser for ever.
# A double root is found only to the square root of float64's precision, hence the two wide margins.
_ON_CIRCLE = 1e-6
_SAME_ROOT = 1e-5
_OUTSIDE_CIRCLE = 1e-9
_SAME_RADIUS = 1e-9
_LEAST_STEP = 1e-6  # A formula that is unstable here is unstable at every step.
_SCAN_RATIO = 1.02  # The scan for the first unstable step must not jump over an unstable band.
_BISECTIONS = 45  # Then the bound is good to float64's precision.


def _fraction(text: str) -> Fraction:
    """A coefficient as the user wrote it, exactly."""
    try:
        if abs(float(text.split("/")[0])) < _LARGEST_COEFFICIENT and "e" not in text.lower():
            return Fraction(text.replace(" ", ""))
    except (ValueError, ZeroDivisionError):
        pass
    raise OptigateError(f"{text.strip()!r} is not a coefficient; write it as 0.25 or 1/4")


@dataclass(frozen=True)
class Formula:
    """A one-step-ahead difference formula with exact coefficients, newest sample first."""

    name: str
    coefficients: tuple[Fraction, ...]

    @staticmethod
    def parse(text: str) -> Formula:
        """`euler`, a family with its free parameter as `three-step:-1/2`, or coefficients as `1,-1`."""
        name, _, free = text.strip().partition(":")
        if "," in text:
            formula = Formula(text.replace(" ", ""), tuple(map(_fraction, text.split(","))))
        elif name not in _FAMILIES:
            raise unknown("formula", name, _FAMILIES)
        else:
            family = _FAMILIES[name]
            if free and family.default is None:
                raise OptigateError(f"the formula {name!r} has no free parameter")
            a = _fraction(free) if free else family.default
            formula = Formula(text.strip(), family.coefficients(a or F(0)))
        if len(formula.coefficients) > _MOST_COEFFICIENTS:
            raise OptigateError(f"a formula has at most {_MOST_COEFFICIENTS} coefficients")
        if not formula.coefficients[0]:
            raise OptigateError(f"the formula {formula.name!r} has no x[k+1] term, so it predicts nothing")
        if formula.order < 1:
            raise OptigateError(
                f"the formula {formula.name!r} is no derivative: its coefficients must sum to 0, "
                "and c0 - c2 - 2·c3 - ... must be 1"
            )
        return formula

    @cached_property
    def order(self) -> int:
        """The highest degree of polynomial that the formula differentiates exactly."""
        degree = 0
        while sum(c * (1 - j) ** degree for j, c in enumerate(self.coefficients)) == (degree == 1):
            degree += 1
        return degree - 1

    def _roots(self, step: float) -> np.ndarray:
        """The roots of the characteristic polynomial of the error, at the gain `step`."""
        polynomial = np.array(self.coefficients, dtype=np.float64)
        polynomial[1] += step
        return np.roots(polynomial)

    def radius(self, step: float) -> float:
        """The factor by which an error shrinks per sample, at the gain `step` = τ·γ."""
        return float(np.abs(self._roots(step)).max())

    @cached_property
    def zero_stable(self) -> bool:
        """No root outside the unit circle, and none repeated on it."""
        roots = self._roots(0.0)
        rim = roots[np.abs(roots) > 1 - _ON_CIRCLE]
        repeated = (np.abs(rim[:, None] - rim) < _SAME_ROOT).sum() > len(rim)
        return bool(np.abs(roots).max() < 1 + _OUTSIDE_CIRCLE and not repeated)

    @cached_property
    def step_bound(self) -> float:
        """The end of the stable range of steps, which begins at 0. It is 0 if no step is stable."""
        stable = _LEAST_STEP
        if self.radius(stable) >= 1:
            return 0.0
        while self.radius(stable * _SCAN_RATIO) < 1:
            stable *= _SCAN_RATIO
        unstable = stable * _SCAN_RATIO
        for _ in range(_BISECTIONS):
            middle = (stable + unstable) / 2
            if self.radius(middle) < 1:
                stable = middle
            else:
                unstable = middle
        return round(stable, 12)

    @cached_property
    def best_step(self) -> float | None:
        """The step at which errors die fastest, or the middle of such steps."""
        if not self.step_bound:
            return None
        grid = np.linspace(0, self.step_bound, 201)
        radii = np.array([self.radius(step) for step in grid])
        fastest = np.flatnonzero(radii < radii.min() + _SAME_RADIUS)
        if len(fastest) > 2:  # A complex pair of roots may move along a circle, as in two-step:a for a > 0.
            return round(float(grid[fastest].mean()), 6)
        best = 1 + int(np.argmin(radii[1:-1]))
        found = minimize_scalar(self.radius, bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-12})
        return round(float(found.x), 6)

    def objection(self, step: float | None) -> str | None:
        """Why the formula cannot be used at the gain `step`, if so."""
        if not self.zero_stable:
            return f"the formula {self.name!r} is not zero-stable (a root of size {self.radius(0):.3g}), so it diverges"
        if not self.step_bound:
            return f"the formula {self.name!r} has a second root on the unit circle, and diverges at every step"
        if step is not None and step >= self.step_bound:
            return f"the step {step:g} is unstable: {self.name!r} needs a step below {self.step_bound:.4g}"
        return None

    @property
    def history(self) -> list[float]:
        """The weights of x[k], x[k-1], ... in x[k+1]."""
        return [float(-c / self.coefficients[0]) for c in self.coefficients[1:]]

    @property
    def drive(self) -> float:
        """The weight of τ·dx/dt in x[k+1]."""
        return float(1 / self.coefficients[0])


EULER = Formula.parse("euler")
USUAL_FORMULAS = ("euler", "two-step", "three-step", "four-step")


def family_members(name: str, number: int) -> list[Formula]:
    """Formulas of a family, evenly spread over the stable values of its free parameter; none if there are none."""
    if name not in _FAMILIES or (stable := _FAMILIES[name].stable) is None:
        return []
    least, most = stable
    return [Formula.parse(f"{name}:{least + (most - least) * F(k + 1, number + 1)}") for k in range(number)]


def backward_difference(order: int) -> list[float]:
    """The weights of p[k], p[k-1], ... p[k-order] in τ·dp/dt."""
    return [float(sum(F((-1) ** j * comb(m, j), m) for m in range(max(j, 1), order + 1))) for j in range(order + 1)]


def fitted_order(gaps: Sequence[float], residuals: Sequence[float]) -> float | None:
    """The slope of the residual against the gap, both on logarithmic scales. A run that diverged leaves none."""
    if len(gaps) < 2 or not all(0 < residual < np.inf for residual in residuals):
        return None
    return float(np.polyfit(np.log(gaps), np.log(residuals), 1)[0])
