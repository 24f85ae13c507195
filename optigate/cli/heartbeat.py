"""Progress on stderr, with a sign of life whenever the work has been silent for a while."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from optigate.support.progress import log

_SILENCE_SECONDS = 5.0  # Longer than the gap between a counter's lines, so that only uncounted work gets a reminder.
_BACK_OFF = 1.5  # Each reminder of one phase waits this much longer, or routing would fill the screen.
_LONGEST_SILENCE_SECONDS = 60.0


class _Heartbeat(logging.StreamHandler):  # type: ignore[type-arg]
    """Prints the log, and remembers its last line."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self.finished = threading.Event()
        self._begin("reading the input")

    def _begin(self, line: str) -> None:
        self._last_line = line
        self._since = time.monotonic()
        self._patience = _SILENCE_SECONDS
        self._due = self._since + self._patience

    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        self._begin(record.getMessage())

    def beat(self) -> None:
        """Until `finished` is set, break each long silence."""
        while not self.finished.wait(_SILENCE_SECONDS / 5):
            now = time.monotonic()
            if now >= self._due:
                self._remind(f"still working, {now - self._since:.0f} s after: {self._last_line}\n")
                self._patience = min(self._patience * _BACK_OFF, _LONGEST_SILENCE_SECONDS)
                self._due = now + self._patience

    def _remind(self, line: str) -> None:
        """Write past the stream's buffer: a worker forked while this thread held its lock could never print."""
        with suppress(OSError, ValueError):
            os.write(self.stream.fileno(), line.encode(self.stream.encoding or "utf-8", "backslashreplace"))


@contextmanager
def progress_on_stderr() -> Iterator[None]:
    handler = _Heartbeat()
    thread = threading.Thread(target=handler.beat, daemon=True)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    thread.start()
    try:
        yield
    finally:
        handler.finished.set()
        thread.join()
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
