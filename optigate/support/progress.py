"""What Optigate says while it works. The command line shows it; from Python, enable the `optigate` logger."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

log = logging.getLogger("optigate")

QUIET_SECONDS = 3.0  # Work that is done within this time says nothing, and longer work reports this often.

_Item = TypeVar("_Item")


def counted(items: Iterable[_Item], activity: str, total: int | None = None) -> Iterator[_Item]:
    """The `items`, with a line such as "reference solves: 40 of 100" every few seconds while they are worked through.

    `total` is their number, for items that have no length.
    """
    if total is None and isinstance(items, Sized):
        total = len(items)
    of_total = "" if total is None else f" of {total:,}"
    last_report = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last_report >= QUIET_SECONDS:
            log.info("%s: %s%s", activity, f"{done:,}", of_total)
            last_report = time.monotonic()
        yield item
