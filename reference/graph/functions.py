"""The elementwise functions of the step graph, in float64."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optigate.reference.support.arrays import Floats

_UFUNCS: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "sign": np.sign,
}
NAMES = ("power", *_UFUNCS)


@dataclass(frozen=True)
class Function:
    """One of `NAMES`. Roots and reciprocals are `power` with their exponent."""

    name: str
    exponent: float = 0.0

    def __call__(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.power(x, self.exponent) if self.name == "power" else _UFUNCS[self.name](x)

    def __str__(self) -> str:
        if self.name != "power":
            return self.name
        return {-1.0: "reciprocal", 0.5: "sqrt", -0.5: "rsqrt"}.get(self.exponent, f"power{self.exponent:g}")

    def interval(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Bounds on the values over [low, high], where the function is defined."""
        if self.name in ("sin", "cos"):
            return -np.ones_like(low), np.ones_like(high)
        if self.name == "log" or (self.name == "power" and self.exponent % 1):
            low, high = np.maximum(low, 0.0), np.maximum(high, 0.0)
        ends = np.stack([self(low), self(high), self(np.clip(0.0, low, high))])
        least, most = ends.min(axis=0), ends.max(axis=0)
        if self.name == "power" and self.exponent < 0 and self.exponent % 2 == 1:
            pole = (low < 0) & (high >= 0)
            return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)
        return least, most
