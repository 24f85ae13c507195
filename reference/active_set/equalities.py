"""Removes a model's constant equalities at compile time, by solving them for some of the variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.graph.algebra import lift, matvec
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Rows
from optigate.support.arrays import Floats, Ints, Sparse
from optigate.support.matrices import equilibrate, independent_rows

_ROUND_OFF = 1e-11  # In evened-out units, a weight below this is what is left of a zero.


@dataclass(frozen=True, eq=False)
class Elimination:
    """Every point that meets the equalities is `x`, a node in the variables `free`. `kept` are their places in x."""

    free: Source
    kept: Ints
    x: Node


def _without_round_off(matrix: Floats) -> Floats:
    return np.where(np.abs(matrix) > _ROUND_OFF, matrix, 0.0)


def eliminate(equalities: Rows, hessian: Sparse) -> Elimination:
    """Solve for the best-conditioned variables. A typical `hessian` helps to even out the variables' units."""
    size = hessian.shape[0]
    if not len(equalities):
        free = Source("variable", "free", size)
        return Elimination(free, np.arange(size), free + lift(np.zeros(size)))
    units, weights = equilibrate(hessian, equalities.matrix)
    matrix = weights[:, None] * equalities.matrix.toarray() * units
    rows = independent_rows(matrix)
    lengths = np.linalg.norm(matrix[rows], axis=1)
    matrix = matrix[rows] / lengths[:, None]
    order = scipy.linalg.qr(matrix, mode="r", pivoting=True)[1]
    solved = np.sort(order[: len(rows)])
    kept = np.sort(order[len(rows) :]).astype(np.int64)
    inverse = np.linalg.inv(matrix[:, solved])

    basis = np.zeros((size, len(kept)))
    basis[kept, np.arange(len(kept))] = 1.0
    basis[solved] = -_without_round_off(inverse @ matrix[:, kept]) * units[solved, None] / units[kept]
    particular = np.zeros((size, len(rows)))
    particular[solved] = _without_round_off(inverse) * units[solved, None] * weights[rows] / lengths

    free = Source("variable", "free", len(kept))
    x = matvec(sparse.csr_array(particular), equalities.upper[rows])
    return Elimination(free, kept, x + matvec(sparse.csr_array(basis), free) if len(kept) else x)
