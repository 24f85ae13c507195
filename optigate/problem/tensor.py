"""Shaped values in expressions: scalars, vectors and matrices over flat graph nodes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from optigate.graph.algebra import constant, gather, lift, matvec
from optigate.graph.nodes import Node
from optigate.support import limits
from optigate.support.arrays import Ints, Sparse
from optigate.support.errors import OptigateError


def describe(shape: tuple[int, ...]) -> str:
    """A shape in words, for messages."""
    if len(shape) == 2:
        return f"{shape[0]} rows and {shape[1]} columns"
    if not shape:
        return "a single value"
    return "1 entry" if shape[0] == 1 else f"{shape[0]} entries"


def _check_size(entries: int) -> None:
    if entries > limits.ENTRIES:
        raise OptigateError(f"this takes {entries:,} entries, and the limit is {limits.ENTRIES:,}")


@dataclass(frozen=True)
class Tensor:
    """A value of `shape`, held as a node in row-major order or as a constant sparse matrix."""

    shape: tuple[int, ...]
    data: Node | Sparse

    @staticmethod
    def of(value: Any) -> Tensor:
        """A constant: a number, an array or a sparse matrix."""
        if sparse.issparse(value):
            return Tensor(value.shape, sparse.csr_array(value))
        return Tensor(np.shape(value), lift(value))

    @property
    def node(self) -> Node:
        """The entries as a node, which makes a sparse matrix dense."""
        if isinstance(self.data, Node):
            return self.data
        _check_size(math.prod(self.shape))
        return lift(self.data.toarray())

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.data, Node) or not self.data.roles

    def _places(self) -> Ints:
        _check_size(math.prod(self.shape))
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def rearranged(self, move: Callable[[Ints], Any]) -> Tensor:
        """The entries moved as `move` moves those of an array."""
        places = np.asarray(move(self._places()))
        return Tensor(places.shape, gather(self.node, places.ravel()))

    def transposed(self) -> Tensor:
        return self.rearranged(np.transpose) if isinstance(self.data, Node) else Tensor.of(self.data.T)

    def spread(self, shape: tuple[int, ...]) -> Node:
        """The node after broadcasting to `shape`."""
        _check_size(math.prod(shape))
        return self.node if shape == self.shape else self.rearranged(lambda a: np.broadcast_to(a, shape)).node

    def matrix(self, rows: int, columns: int) -> Sparse | None:
        """The value as a sparse matrix, if it is constant."""
        if not isinstance(self.data, Node):
            return self.data
        value = constant(self.data)
        return None if value is None else sparse.csr_array(value.reshape(rows, columns))


def common_shape(left: Tensor, right: Tensor, names: tuple[object, object]) -> tuple[int, ...]:
    """The shape of an elementwise result. A column against a vector is refused: NumPy would make a matrix."""
    try:
        shape = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        shape = None
    if shape is None or shape not in (left.shape, right.shape):
        raise OptigateError(f"{names[0]} has {describe(left.shape)} but {names[1]} has {describe(right.shape)}")
    return shape


def matmul(left: Tensor, right: Tensor, names: tuple[object, object]) -> Tensor:
    """`left @ right`, as in NumPy. `names` are the two sides as the user wrote them."""
    for tensor, name in zip((left, right), names, strict=True):
        if not tensor.shape:
            raise OptigateError(f"'@' needs vectors or matrices, and {name} is a single value; use '*'")
    inner = left.shape[-1]
    if inner != right.shape[0]:
        across = "columns" if len(left.shape) == 2 else "entries"
        down = "rows" if len(right.shape) == 2 else "entries"
        raise OptigateError(f"{names[0]} has {inner} {across} but {names[1]} has {right.shape[0]} {down}")
    shape = left.shape[:-1] + right.shape[1:]
    rows = math.prod(left.shape[:-1])
    columns = math.prod(right.shape[1:])
    a = left.matrix(rows, inner)
    b = right.matrix(inner, columns)
    if a is not None and b is not None:
        return Tensor.of(a @ b) if len(shape) == 2 else Tensor(shape, lift((a @ b).toarray()))
    if a is not None:
        _check_size(a.nnz * columns)
        return Tensor(shape, matvec(sparse.kron(a, sparse.eye_array(columns), format="csr"), right.node))
    if b is not None:
        _check_size(b.nnz * rows)
        return Tensor(shape, matvec(sparse.kron(sparse.eye_array(rows), b.T, format="csr"), left.node))
    _check_size(rows * inner * columns)
    i, j, k = np.indices((rows, columns, inner)).reshape(3, -1)
    products = gather(left.node, i * inner + k) * gather(right.node, k * columns + j)
    adder = sparse.csr_array((np.ones(len(i)), (i * columns + j, np.arange(len(i)))))
    return Tensor(shape, matvec(adder, products))
