"""The functions that an expression may call, and the arguments that each takes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from optigate.graph import kinks
from optigate.graph.algebra import apply, constant, power, product, row_sums
from optigate.graph.nodes import Node
from optigate.support.errors import OptigateError

from .tensor import Tensor, common_shape, describe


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


def _norm(v: Tensor, /, ord: Tensor | None = None, *, axis: Tensor | None = None) -> Tensor:
    entries, width, shape = _groups(v, axis)
    order = 2.0 if ord is None else _number(ord)
    if order == 1:
        return Tensor(shape, row_sums(kinks.absolute(entries, "norm"), width))
    if order == 2:
        return Tensor(shape, kinks.length(entries, width, "norm"))
    if order == math.inf:
        return Tensor(shape, kinks.largest(kinks.absolute(entries, "norm"), width, "norm"))
    raise OptigateError("the order of a norm is 1, 2 or inf")


def _aligned(values: Sequence[Tensor]) -> tuple[list[Node], tuple[int, ...]]:
    """The values broadcast to one shape, and that shape."""
    widest = max(values, key=lambda value: (math.prod(value.shape), len(value.shape)))
    for value in values:
        common_shape(widest, value, ("one argument", "another"))
    return [value.spread(widest.shape) for value in values], widest.shape


def _extreme(called: str, sign: float) -> Callable[..., Tensor]:
    """`max`, or with a negative `sign`, `min`: of the entries of one argument, or entry by entry of several."""

    def extreme(v: Tensor, /, *others: Tensor, axis: Tensor | None = None) -> Tensor:
        if others and axis is not None:
            raise OptigateError("several arguments are compared entry by entry, so they take no axis")
        if others:
            columns, shape = _aligned([v, *others])
            entries = kinks.interleave(columns)
            width = len(columns)
        else:
            entries, width, shape = _groups(v, axis)
        return Tensor(shape, sign * kinks.largest(sign * entries, width, called))

    return extreme


def _pos(v: Tensor, /) -> Tensor:
    return Tensor(v.shape, kinks.largest(kinks.interleave([v.node, 0.0]), 2, "pos"))


def _huber(v: Tensor, /, M: Tensor | None = None) -> Tensor:
    (entries, knee), shape = _aligned([v, M or Tensor.of(1.0)])
    known = constant(knee)
    if "variable" in knee.roles or (known is not None and (known < 0).any()):
        raise OptigateError("M must be a constant or a parameter, and not negative")
    return Tensor(shape, kinks.huber(entries, knee))


def _elementwise(name: str) -> Callable[[Tensor], Tensor]:
    return lambda v, /: Tensor(v.shape, apply(name, v.node))


Function = tuple[Callable[..., Tensor], str]
"""A function, with the ways to call it."""

FUNCTIONS: dict[str, Function] = {
    "sum": (_sum, "sum(v) or sum(v, axis=0)"),
    "prod": (lambda v, /: Tensor((), product(v.node)), "prod(v)"),
    "sqrt": (lambda v, /: Tensor(v.shape, power(v.node, 0.5)), "sqrt(v)"),
    **{name: (_elementwise(name), f"{name}(v)") for name in ("exp", "log", "sin", "cos", "tanh")},
    "abs": (lambda v, /: Tensor(v.shape, kinks.absolute(v.node, "abs")), "abs(v)"),
    "norm": (_norm, "norm(v), norm(v, 1) or norm(v, inf), with axis=0 or axis=1 for each column or row"),
    "max": (_extreme("max", 1.0), "max(v), max(v, axis=0) or max(a, b)"),
    "min": (_extreme("min", -1.0), "min(v), min(v, axis=0) or min(a, b)"),
    "pos": (_pos, "pos(v)"),
    "huber": (_huber, "huber(v) or huber(v, M)"),
}


def call(called: Function, arguments: Sequence[Tensor], keywords: Mapping[str, Tensor]) -> Tensor:
    function, usage = called
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        raise OptigateError(f"write {usage}") from None
    return function(*arguments, **keywords)
