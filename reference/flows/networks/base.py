"""What a network is made of: its equation, its demands on the problem, and the options that the tuner may turn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optigate.graph.algebra import concatenate, lift, matvec
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Model, Rows, finite
from optigate.reference.flows.simulate.step import Flow, Register, change, history
from optigate.support.arrays import Floats
from optigate.support.matrices import independent_rows

from .energy import Energy
from .landscape import Landscape

Settings = Mapping[str, Any]
"""A value for each option. `step` is the integrator's step."""

DENSE_VARIABLES = 1000  # The most variables for a network that builds a dense projector, of their number squared.


@dataclass(frozen=True)
class Option:
    """A constant of a network's equation, which the user or the tuner sets.

    The tuner starts at `guess` and moves along `ladder`, the values in order. An option with a `published` value
    keeps it when the user names the network. Users may set a number that is not on the ladder: a positive one,
    unless the option is `signed`.
    """

    ladder: Sequence[Any]
    guess: Any
    published: Any = None
    signed: bool = False


def gain(guess: float, published: float | None = None, *, most: float = np.inf, octaves: int = 20) -> Option:
    """An option over 1 and 1.5 times the powers of two, which cost one adder at most."""
    centre = int(np.floor(np.log2(min(guess, most))))
    values = [digit * 2.0**e for e in range(centre - octaves, centre + octaves) for digit in (1.0, 1.5)]
    return Option([value for value in values if value <= most], 2.0**centre, published)


def choice(*values: Any) -> Option:
    """An option that only users set; the first value is the default."""
    return Option(values, values[0], values[0])


@dataclass(frozen=True, kw_only=True)
class Network:
    """A recurrent network: a differential equation whose state settles on a problem's optimum.

    Attributes:
        name: What `--network` calls it.
        flow: Writes the equation for a problem, with a value for each option.
        options: The options for a problem, with first guesses that suit its scale.
        objection: Why a problem does not suit the network, or None if it does.
        scalings: Those that `auto` tries. Without any, `auto` passes the network over.
        published: Whether it is a paper's network. Named by the user, that runs on the problem as written.
        facts: What the paper's theorems say of one case and its optimum, for `Result.details`.
        energies: The functions that fall along its trajectories, for the report.
    """

    name: str
    flow: Callable[[Landscape, Settings], Flow]
    options: Callable[[Landscape], dict[str, Option]]
    objection: Callable[[Landscape], str | None]
    scalings: tuple[str, ...] = ()
    published: bool = True
    facts: Callable[[Model, Mapping[str, Floats], Floats, Settings], dict[str, Any]] | None = None
    energies: Callable[[Landscape, Settings], list[Energy]] | None = None


# Eighths, then 1 - 2^-k as conditioning worsens. Each costs one adder at most.
MOMENTA = (0.0, 0.125, 0.25, 0.375, 0.5, 0.625, *(1 - 2.0**-k for k in range(2, 12)))


def momentum(model: Model, x: Source, share: float) -> tuple[Node, list[Register]]:
    """The heavy-ball term, which is `share` of the last move of `x`, and the register that it needs."""
    past = history(x, model.start, 1, model.box)
    term = share * change(x, past[0].state)
    return term, past if share else []


def zeros(size: int) -> Node:
    """A constant vector of zeros."""
    return lift(np.zeros(size))


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" and "2 rows"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def no_kinks(model: Model) -> str | None:
    """The objection of a network that follows gradients."""
    return "handles no cones or kinks such as norm, abs and max" if model.nonsmooth else None


def no_curved_rows(land: Landscape) -> str | None:
    """The objection of a network that needs gradients and a constant constraint matrix."""
    if objection := no_kinks(land.model):
        return objection
    return "needs linear rows with constant coefficients" if land.model.curved.size else None


def equalities_only(land: Landscape, *, bounds: bool = False) -> str | None:
    """The objection of a network for A·x = b, which may also take `bounds`."""
    model = land.model
    if inequalities := int((~model.rows.equal).sum()):
        return f"handles equalities only, and this problem has {counted(inequalities, 'inequality row')}"
    if model.bounded.any() and not bounds:
        return f"handles no bounds, and this problem has {counted(int(model.bounded.sum()), 'bounded variable')}"
    if not model.rows.matrix.count_nonzero():
        return no_curved_rows(land) or "needs a linear equality, and this problem has none"
    if model.size > DENSE_VARIABLES:
        return f"builds a dense matrix, which is too large past {DENSE_VARIABLES:,} variables"
    return no_curved_rows(land)


def equalities(model: Model) -> tuple[Floats, Node]:
    """(A, b) of A·x = b, without dependent rows."""
    matrix = model.rows.matrix.toarray()
    kept = independent_rows(matrix)
    return matrix[kept], model.rows.upper[kept]


def one_sided(rows: Rows, x: Node) -> tuple[Node, Floats]:
    """The rows as g(x) <= 0 or g(x) = 0, and the least value of each multiplier: 0, or -∞ for an equality."""
    product = matvec(rows.matrix, x)
    has_upper = finite(rows.upper)
    has_lower = finite(rows.lower) & ~rows.equal
    gaps = concatenate([(product - rows.upper)[has_upper], (rows.lower - product)[has_lower]])
    least = np.concatenate([np.where(rows.equal[has_upper], -np.inf, 0.0), np.zeros(has_lower.sum())])
    return gaps, least
