"""The table from which a core takes 1/√pivot."""

from __future__ import annotations

from functools import cache

import numpy as np

from .program import RootTable

_MOST_INDEX_BITS = 9  # With the parity bit, a table then has 1,024 rows: the depth of one block memory.
_MOST_BITS = 46  # The fit is made in float64.
_PROBES = np.linspace(0, 1, 17)


def _fit(degree: int, index_bits: int) -> tuple[np.ndarray, float]:
    """Chebyshev interpolants for all rows, and their worst relative error."""
    rows = np.arange(2 << index_bits)[:, None]

    def exact(position: np.ndarray) -> np.ndarray:
        mantissa = 1 + (rows % (1 << index_bits) + position) / (1 << index_bits)
        return np.asarray(1 / np.sqrt(mantissa * 2.0 ** (rows >> index_bits)))

    nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    first = exact(np.zeros(1))
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), (exact(nodes) - first).T)
    coefficients[0] += first[:, 0]
    fitted = coefficients.T @ np.vander(_PROBES, degree + 1, increasing=True).T
    return coefficients, float(np.abs(fitted / exact(_PROBES) - 1).max())


@cache
def root_table(word: int, fraction: int) -> RootTable:
    """The table of least degree, and then of fewest rows, that is right to a word's last place."""
    wanted = 2.0 ** -min(fraction, word - 2, _MOST_BITS)
    degree = 1
    while True:
        for index_bits in range(1, min(_MOST_INDEX_BITS, word - 2) + 1):
            coefficients, error = _fit(degree, index_bits)
            if error <= wanted:
                codes = np.rint(np.ldexp(coefficients, word - 2)).astype(np.int64)
                return RootTable(index_bits=index_bits, coefficients=codes)
        degree += 1
