"""The entry point: runs one command, prints its reply, and turns errors into a message and an exit status."""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import NoReturn

from optigate.support.errors import Failure, OptigateError

from .arguments import make_parser
from .heartbeat import progress_on_stderr
from .reply import Reply

DONE = 0
FAILED = 1  # A solve, the verification or the timing failed.
REFUSED = 2  # Bad input or a missing tool.
INTERRUPTED = 130  # What a shell gives for Ctrl-C,
TERMINATED = 143  # and for SIGTERM.


class _Terminated(KeyboardInterrupt):
    """SIGTERM unwinds a command as Ctrl-C does, so that it ends its tools and removes its scratch folders."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and give its exit status."""
    arguments = make_parser().parse_args(argv)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are small, and threads only contend.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A console may lack the letters of a user's names.
    try:
        reply = _execute(arguments)
        print(json.dumps(reply.data) if arguments.json else reply.text, flush=True)
        return DONE if reply.success else FAILED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the flush at exit would complain again.
        return FAILED
    except (OptigateError, OSError, MemoryError) as error:
        message = _message(error)
        print(f"optigate: {message}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": message}))
        return FAILED if isinstance(error, Failure) else REFUSED
    except KeyboardInterrupt as stop:
        print("optigate: interrupted", file=sys.stderr)
        return TERMINATED if isinstance(stop, _Terminated) else INTERRUPTED


def _execute(arguments: Namespace) -> Reply:
    with progress_on_stderr(), ExitStack() as context:
        if threading.current_thread() is threading.main_thread():
            context.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _terminate))
        command = import_module(f".{arguments.command}", __package__)
        if getattr(arguments, "force", False):
            from optigate.product.output.folders import forcing  # Too heavy for --help.

            context.enter_context(forcing())
        reply: Reply = command.execute(arguments)
    return reply


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"
