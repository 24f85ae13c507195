"""The `optigate` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from optigate.reference.support.errors import Failure, OptigateError

from .arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0: done. 1: a solve, the verification or the timing failed. 2: bad input or a missing tool."""
    arguments = make_parser().parse_args(argv)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are small, and threads only contend.
    import json
    import logging

    from optigate.flow.progress import log

    from . import commands

    log.addHandler(handler := logging.StreamHandler(sys.stderr))
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        outcome = getattr(commands, arguments.command)(arguments)
        print(json.dumps(outcome.data) if arguments.json else outcome.text, flush=True)
        return 0 if outcome.success else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OptigateError, OSError, MemoryError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"optigate: {message or 'out of memory'}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": message}))
        return 1 if isinstance(error, Failure) else 2
    except KeyboardInterrupt:
        print("optigate: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
