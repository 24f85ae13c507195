"""What a network is made of: its equation, its demands on the problem, and the options that the tuner may turn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.reference.graph.algebra import concatenate, lift, matvec
from optigate.reference.graph.nodes import Node, Source
from optigate.reference.problem.model import Model, Rows, finite
from optigate.reference.simulate.step import Flow, Register, change, history
from optigate.reference.support.arrays import Floats
from optigate.reference.support.matrices import independent_rows

from .landscape import Landscape

Settings = Mapping[str, Any]
"""A value for each option. `step` is the integrator's step."""


@dataclass(frozen=True)
class Option:
    """The tuner starts at `guess` and moves along `ladder`, which is in order.

    A option with a `published` value keeps it when the user names the network. Users may set a number
    that is not on the ladder.
    """

    ladder: Sequence[Any]
    guess: Any
    published: Any = None


def gain(guess: float, published: float | None = None, *, most: float = np.inf, octaves: int = 20) -> Option:
    """A option over 1 and 1.5 times the powers of two, which cost one adder at most."""
    centre = int(np.floor(np.log2(min(guess, most))))
    values = [digit * 2.0**e for e in range(centre - octaves, centre + octaves) for digit in (1.0, 1.5)]
    return Option([value for value in values if value <= most], 2.0**centre, published)


def choice(*values: Any) -> Option:
    """A option that only users turn; the first value is the default."""
    return Option(values, values[0], values[0])


@dataclass(frozen=True, kw_only=True)
class Network:
    """`objection` says why a problem does not suit the network, or gives None.

    `scalings` are those that `auto` tries, and without any `auto` passes the network over. Named by the
    user, a `published` network runs on the problem as written.
    """

    name: str
    flow: Callable[[Landscape, Settings], Flow]
    options: Callable[[Landscape], dict[str, Option]]
    objection: Callable[[Landscape], str | None]
    scalings: tuple[str, ...] = ()
    published: bool = True
    facts: Callable[[Model, Mapping[str, Floats], Floats, Settings], dict[str, Any]] | None = None


MOMENTA = (0.0, 0.125, 0.25, 0.375, 0.5, 0.625, *(1 - 2.0**-k for k in range(2, 12)))


def momentum(model: Model, x: Source, share: float) -> tuple[Node, list[Register]]:
    """That share of the last move of `x`, and the register that remembers it."""
    past = history(x, model.start, 1, model.box)
    return share * change(x, past[0].state), past if share else []


def zeros(size: int) -> Node:
    return lift(np.zeros(size))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def no_curved_rows(land: Landscape) -> str | None:
    if land.model.curved.size:
        return "needs linear rows with constant coefficients"
    return None


def equalities_only(land: Landscape, *, bounds: bool = False) -> str | None:
    model = land.model
    if unequal := int((~model.rows.equal).sum()):
        return f"handles equalities only, and this problem has {counted(unequal, 'inequality row')}"
    if model.bounded.any() and not bounds:
        return f"handles no bounds, and this problem has {counted(int(model.bounded.sum()), 'bounded variable')}"
    if not model.rows.matrix.count_nonzero():
        return no_curved_rows(land) or "needs a linear equality, and this problem has none"
    if model.size > 1000:
        return "builds a dense matrix, which is too large past 1,000 variables"
    return no_curved_rows(land)


def equalities(model: Model) -> tuple[Floats, Node]:
    """(A, b) of A·x = b, without dependent rows."""
    matrix = model.rows.matrix.toarray()
    kept = independent_rows(matrix)
    return matrix[kept], model.rows.upper[kept]


def one_sided(rows: Rows, x: Node) -> tuple[Node, Floats]:
    """g(x) for g <= 0 or g = 0, and the least value of each multiplier: 0, or -∞ for an equality."""
    product = matvec(rows.matrix, x)
    above, below = finite(rows.upper), finite(rows.lower) & ~rows.equal
    gaps = concatenate([(product - rows.upper)[above], (rows.lower - product)[below]])
    return gaps, np.concatenate([np.where(rows.equal[above], -np.inf, 0.0), np.zeros(below.sum())])
