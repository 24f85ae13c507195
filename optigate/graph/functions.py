"""The elementwise functions of the step graph: one record each, with its value, its slope and its range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.support.arrays import Floats

Interval = tuple[Floats, Floats]
"""The least and the greatest value of each entry."""


@dataclass(frozen=True)
class Call:
    """y = f(x) in a graph, as the rule for a slope sees it. `apply(name, node)` calls another function."""

    x: Any
    y: Any
    exponent: float
    apply: Callable[[str, Any], Any]


@dataclass(frozen=True)
class Definition:
    """All that the graph knows of a function.

    value: f(x) in float64, from x and the exponent.
    slope: df/dx, as a graph.
    range: bounds on f over an interval of x.
    """

    value: Callable[[Floats, float], Floats]
    slope: Callable[[Call], Any]
    range: Callable[[Function, Floats, Floats], Interval]


@dataclass(frozen=True)
class Function:
    """One of `DEFINITIONS`. Roots and reciprocals are `power` with their exponent."""

    name: str
    exponent: float = 0.0

    @property
    def definition(self) -> Definition:
        if self.name not in DEFINITIONS:
            raise ValueError(f"the function {self.name!r} has no definition")
        return DEFINITIONS[self.name]

    def __call__(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.definition.value(x, self.exponent)

    def __str__(self) -> str:
        if self.name != "power":
            return self.name
        return {-1.0: "reciprocal", 0.5: "sqrt", -0.5: "rsqrt"}.get(self.exponent, f"power{self.exponent:g}")

    def interval(self, low: Floats, high: Floats) -> Interval:
        """Bounds on the values over [low, high], where the function is defined."""
        return self.definition.range(self, low, high)


def _monotonic_range(function: Function, low: Floats, high: Floats) -> Interval:
    """The range of a function that is monotonic on each side of zero."""
    nearest_zero = np.clip(0.0, low, high)
    extremes = np.stack([function(low), function(high), function(nearest_zero)])
    return extremes.min(axis=0), extremes.max(axis=0)


def _positive_domain_range(function: Function, low: Floats, high: Floats) -> Interval:
    """The range of a monotonic function that has no value below zero."""
    return _monotonic_range(function, np.maximum(low, 0.0), np.maximum(high, 0.0))


def _wave_range(function: Function, low: Floats, high: Floats) -> Interval:
    return -np.ones_like(low), np.ones_like(high)


def _power_range(function: Function, low: Floats, high: Floats) -> Interval:
    if function.exponent % 1:
        return _positive_domain_range(function, low, high)
    least, most = _monotonic_range(function, low, high)
    if function.exponent < 0 and function.exponent % 2 == 1:
        pole = (low < 0) & (high >= 0)
        return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)
    return least, most


DEFINITIONS: dict[str, Definition] = {
    "power": Definition(np.power, lambda call: call.exponent * call.x ** (call.exponent - 1), _power_range),
    "exp": Definition(lambda x, _: np.exp(x), lambda call: call.y, _monotonic_range),
    "log": Definition(lambda x, _: np.log(x), lambda call: call.x**-1, _positive_domain_range),
    "sin": Definition(lambda x, _: np.sin(x), lambda call: call.apply("cos", call.x), _wave_range),
    "cos": Definition(lambda x, _: np.cos(x), lambda call: -call.apply("sin", call.x), _wave_range),
    "tanh": Definition(lambda x, _: np.tanh(x), lambda call: 1 - call.y * call.y, _monotonic_range),
    "abs": Definition(lambda x, _: np.abs(x), lambda call: call.apply("sign", call.x), _monotonic_range),
    "sign": Definition(lambda x, _: np.sign(x), lambda call: call.y * 0.0, _monotonic_range),
}
