"""Small facts about constant matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Floats, Ints, Sparse

_POWER_ITERATIONS = 60  # Enough for a step size, which needs the norm to a per cent or so.
_RANK_TOLERANCE = 1e-10  # A unit row that is this close to the span of others depends on them.
_ROUND_OFF = 1e-13  # Relative to the largest entry: a few hundred units of float64's last place.
_RUIZ_PASSES = 10  # Each halves the exponent of the imbalance, so ten even out any float64 data.


def definite(matrix: Sparse, margin: float) -> bool:
    """Whether every eigenvalue exceeds `margin` once the diagonal is scaled to one."""
    diagonal = np.abs(matrix.diagonal())
    scale = sparse.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    shifted = sparse.csc_array(scale @ matrix @ scale - margin * sparse.eye_array(len(diagonal)))
    if (2 * shifted.diagonal() > np.abs(shifted).sum(axis=1)).all():
        return True
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def norm(matrix: Sparse) -> float:
    """The largest singular value, by power iteration."""
    vector = np.cos(np.arange(matrix.shape[1]) * 1.7 + 0.3)  # Any fixed start without a pattern.
    size = 0.0
    transposed = matrix.T
    for _ in range(_POWER_ITERATIONS):
        vector = transposed @ (matrix @ (vector / np.linalg.norm(vector)))
        size = float(np.linalg.norm(vector))
        if not size:
            break
    return float(np.sqrt(size))


def row_norms(matrix: Sparse) -> Floats:
    """The length of each row; one for a zero row."""
    lengths = np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())
    return np.asarray(np.where(lengths > 0, lengths, 1.0))


def independent_rows(matrix: Floats) -> Ints:
    """A largest set of independent rows, in order."""
    if not matrix.size:
        return np.zeros(0, dtype=np.int64)
    unit = matrix / row_norms(sparse.csr_array(matrix))[:, None]
    triangle, order = scipy.linalg.qr(unit.T, mode="r", pivoting=True)
    rank = int((np.abs(np.diagonal(triangle)) > _RANK_TOLERANCE).sum())
    return np.sort(order[:rank]).astype(np.int64)


def cleaned(matrix: NDArray[np.floating]) -> Floats:
    """The matrix without the entries that are float64 round-off beside the largest."""
    return np.where(np.abs(matrix) > _ROUND_OFF * np.abs(matrix).max(initial=0.0), matrix, 0.0).astype(np.float64)


def equilibrate(hessian: Sparse, rows: Sparse) -> tuple[Floats, Floats]:
    """Scales for the columns and rows that even out [[P, A'], [A, 0]] (Ruiz 2001, then Pock and Chambolle 2011)."""
    size = hessian.shape[0]
    kkt = abs(sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")) if rows.shape[0] else abs(hessian)
    scale = np.ones(kkt.shape[0])
    for turn in range(_RUIZ_PASSES + 1):
        scaled = sparse.diags_array(scale) @ kkt @ sparse.diags_array(scale)
        reach = scaled.max(axis=1).toarray().ravel() if turn < _RUIZ_PASSES else scaled.sum(axis=1)
        scale /= np.sqrt(np.where(reach > 0, reach, 1.0))
    return scale[:size], scale[size:]
