"""Numba's cache of compiled loops, made so that a spoilt or unwritable one only costs time."""

from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache

from .progress import log


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # Unpickling a damaged file may raise anything.
            log.warning("the cache %s is spoilt (%s); compiling again", self.cache_path, type(error).__name__)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # A full disk, or a spoilt index that could not be replaced.
            super().save_overload(signature, result)


def cached(dispatcher: Any) -> Any:
    """A jitted function, cached where Numba finds a writable folder. Without one, each process compiles it."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)  # As `enable_caching` does with its own class.
    return dispatcher
