"""The functions that an expression may call, and the arguments that each takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from optigate.reference.graph.algebra import apply, constant, power, product, row_sums
from optigate.reference.graph.nodes import Node
from optigate.reference.support.errors import OptigateError

from .tensor import Tensor, describe


def _number(value: Tensor) -> float | None:
    """The value of a single constant."""
    known = constant(value.node)
    return float(known[0]) if known is not None and known.size == 1 else None


def _groups(v: Tensor, axis: Tensor | None) -> tuple[Node, int, tuple[int, ...]]:
    """For a reduction along `axis`: the entries group by group, the size of a group, and the result's shape."""
    if axis is None:
        return v.node, v.node.size, ()
    rank = len(v.shape)
    if (number := _number(axis)) is None or number not in range(-rank, rank):
        choices = " or ".join(map(str, range(rank))) or "left out"
        raise OptigateError(f"the argument has {describe(v.shape)}, so axis must be {choices}")
    moved = v.rearranged(lambda places: np.moveaxis(places, int(number), -1))
    return moved.node, moved.shape[-1], moved.shape[:-1]


def _sum(v: Tensor, /, *, axis: Tensor | None = None) -> Tensor:
    entries, width, shape = _groups(v, axis)
    return Tensor(shape, row_sums(entries, width))


def _elementwise(name: str) -> Callable[[Tensor], Tensor]:
    return lambda v, /: Tensor(v.shape, apply(name, v.node))


FUNCTIONS: dict[str, tuple[Callable[..., Tensor], str]] = {
    "sum": (_sum, "sum(v) or sum(v, axis=0)"),
    "prod": (lambda v, /: Tensor((), product(v.node)), "prod(v)"),
    "sqrt": (lambda v, /: Tensor(v.shape, power(v.node, 0.5)), "sqrt(v)"),
    **{name: (_elementwise(name), f"{name}(v)") for name in ("abs", "exp", "log", "sin", "cos", "tanh")},
}
"""Each function, with the ways to call it."""


def call(name: str, arguments: Sequence[Tensor], keywords: Mapping[str, Tensor]) -> Tensor:
    """The value of one of `FUNCTIONS`."""
    function, usage = FUNCTIONS[name]
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        raise OptigateError(f"write {usage}") from None
    return function(*arguments, **keywords)
