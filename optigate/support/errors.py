"""The errors that reach users as one message."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class OptigateError(Exception):
    """Bad input or a missing tool. The message gives the place, the cause and the way out: exit status 2."""


class Failure(OptigateError):
    """The input was sound, but the work did not succeed: exit status 1."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any error raised inside."""
    try:
        yield
    except OptigateError as error:
        error.args = (f"{place}: {error}",)
        raise


def unknown(kind: str, name: object, known: Iterable[str]) -> OptigateError:
    """The error for a name outside `known`, with the nearest one or else the choices."""
    choices = list(known)
    near = difflib.get_close_matches(str(name), choices, n=1)
    if near:
        return OptigateError(f"unknown {kind} {name!r}; did you mean {near[0]!r}?")
    listed = ", ".join(choices[:16]) + (", ..." if len(choices) > 16 else "")
    return OptigateError(f"unknown {kind} {name!r}; " + (f"choose from {listed}" if choices else "there are none"))
