"""Which modes of x⁺ = A x + B u the inputs cannot move. For those that outputs cannot see, pass A' and C'."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from optigate.support.arrays import Floats

ON_THE_CIRCLE = 1e-6  # A repeated eigenvalue of 1 comes out this far off, so a mode this slow counts as lasting.
_SLOW = 1e-3  # The modes this near to lasting are searched together, so that no repeated eigenvalue is split.
_UNMOVED = 1e-10  # A direction that is moved by less, beside the size of A or B, is moved by round-off alone.


def reached(A: Floats, B: Floats, lengths: Floats | None = None) -> Floats:
    """An orthonormal basis of the states that inputs can reach. Each column of B is judged beside its `lengths`."""
    lengths = np.linalg.norm(B, axis=0) if lengths is None else lengths
    basis = np.zeros((len(A), 0))
    fresh = B / np.where(lengths > 0, lengths, 1.0)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # The second pass removes the round-off of the first.
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > _UNMOVED]
        basis = np.hstack([basis, directions])
        fresh = A @ directions / (np.linalg.norm(A, 2) or 1.0)
    return basis


def balanced(A: Floats) -> tuple[Floats, Floats]:
    """A for states in units that even out its entries, and those units. In SI units, entries differ by many digits."""
    even, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return even, units


def _lasting(A: Floats, margin: float) -> Floats:
    """An orthonormal W such that W'x follows the modes that are within `margin` of lasting, and no others."""
    if not len(A):
        return A
    _, vectors, count = scipy.linalg.schur(A.T, sort=lambda real, imaginary: np.hypot(real, imaginary) > 1 - margin)
    return np.asarray(vectors[:, :count])


def unreached(A: Floats, B: Floats) -> Floats:
    """An orthonormal W such that W'x neither decays nor feels the inputs, as a constant disturbance does not."""
    A, units = balanced(A)
    B = B / units[:, None]
    slow = _lasting(A, _SLOW)
    moved = reached(slow.T @ A @ slow, slow.T @ B, np.linalg.norm(B, axis=0))
    free = slow @ scipy.linalg.null_space(moved.T) if moved.size else slow
    return np.linalg.qr(free @ _lasting(free.T @ A @ free, ON_THE_CIRCLE) / units[:, None])[0]


def fastest_mode(A: Floats, W: Floats) -> complex:
    """The largest eigenvalue of the modes that W'x follows, or 0 if there are none."""
    return complex(max(np.linalg.eigvals(W.T @ A @ W), key=abs, default=0.0))


def mode_name(eigenvalue: complex) -> str:
    swing = f" ± {abs(eigenvalue.imag):.4g}j" if abs(eigenvalue.imag) > ON_THE_CIRCLE else ""
    return f"the mode at z = {eigenvalue.real:.4g}{swing}"
