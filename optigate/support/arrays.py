"""Array types, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Sparse = Any  # A SciPy sparse array; SciPy ships no types.

_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile with Numba, once per installation. The result releases the interpreter lock."""
    import numba

    from .numba_cache import cached

    return cast(_F, cached(numba.njit(nogil=True, error_model="numpy")(function)))


def compiled_in_place(function: _F) -> _F:
    """`compiled`, for a loop that makes no array. It counts no references, which are atomic operations."""
    import numba

    from .numba_cache import cached

    return cast(_F, cached(numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)))


def inlined(function: _F) -> _F:
    """Compile into each compiled caller, which spares the cost of passing arrays."""
    import numba

    return cast(_F, numba.njit(inline="always", error_model="numpy")(function))


def power_of_two(value: Any) -> Floats:
    """The nearest power of two, by ratio. Scaling by one costs no logic."""
    return np.asarray(np.exp2(np.round(np.log2(value))), dtype=np.float64)
