"""Runs a study's points on all cores or on a cluster, and keeps each as it finishes so that a study can resume."""

from __future__ import annotations

import hashlib
import json
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from tqdm import tqdm

from optigate import __version__
from optigate.methods.study import Point
from optigate.product.output.folders import claim
from optigate.support import records
from optigate.support.errors import OptigateError
from optigate.support.progress import log

from .setups import evaluate, setup_of

JOURNAL = "points.jsonl"
_VERSION = 1


def _start_worker() -> None:
    """Ctrl-C is for the study itself to handle. A worker ends with it, also if it is killed."""

    def end_with(parent: BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _fork_workers(pool: Executor) -> None:
    """A signal waits meanwhile, since Python's fork hooks would swallow the exception that it raises."""
    waiting: list[int] = []
    with ExitStack() as handlers:
        for number in (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ():
            usual = signal.signal(number, lambda came, _: waiting.append(came))
            handlers.callback(signal.signal, number, usual)
        pool.submit(int)
    for came in waiting:
        signal.raise_signal(came)


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor]:
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise OptigateError("--scheduler needs dask; run: pip install 'optigate[dask]'") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OptigateError(f"--scheduler {scheduler}: cannot reach a scheduler there: {error}") from None
        with client:
            yield client.get_executor(pure=False)
        return
    pool: Executor = ThreadPoolExecutor(os.cpu_count())
    if sys.platform == "linux":  # Forked workers inherit the tuned networks and the compiled loops.
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(len(os.sched_getaffinity(0)), context, _start_worker)
    try:
        _fork_workers(pool)
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


class _Journal:
    """The points that are done, by key. With a folder, each is also a line of a file there."""

    def __init__(self, folder: Path | None) -> None:
        self.done: dict[str, dict[str, Any]] = {}
        self._path = folder / JOURNAL if folder else None
        if self._path is None:
            return
        claim(self._path)
        for line in self._path.read_text(encoding="utf-8", errors="replace").splitlines():
            with suppress(ValueError, KeyError, TypeError):  # The last line may have been cut.
                entry = json.loads(line)
                if entry["version"] == _VERSION:
                    self.done[entry["key"]] = entry["point"]

    def keep(self, key: str, measured: dict[str, Any]) -> None:
        self.done[key] = measured
        if self._path:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps({"version": _VERSION, "key": key, "point": measured}))


def _keys(common: str, points: Sequence[Point]) -> list[str]:
    """A saved point is used again only for the same release, problem, cases and tuned method."""
    study = hashlib.sha256(f"{__version__}{common}".encode()).hexdigest()[:16]
    return [
        f"{study} {setup_of(common, point).method} {json.dumps(vars(point), default=records.encode)}"
        for point in points
    ]


def run_points(
    common: str, points: Sequence[Point], folder: Path | None, scheduler: str | None
) -> list[dict[str, Any]]:
    """The figures of each point. Those in the journal of `folder` are not measured again."""
    keys = _keys(common, points)
    journal = _Journal(folder)
    waiting = {key: point for key, point in zip(keys, points, strict=True) if key not in journal.done}
    if len(waiting) < len(points):
        log.info("resuming: %d of %d points are done", len(points) - len(waiting), len(points))
    if waiting and not scheduler:  # The first point loads the compiled loops, once for all workers.
        first = next(iter(waiting))
        journal.keep(first, evaluate(common, waiting.pop(first)))
    with _executor(scheduler) as executor:
        futures = {executor.submit(evaluate, common, point): key for key, point in waiting.items()}
        finished = tqdm(
            as_completed(futures),
            total=len(points),
            initial=len(points) - len(futures),
            disable=not log.isEnabledFor(logging.INFO),
            unit="point",
            mininterval=0.5,
        )
        for future in finished:
            journal.keep(futures[future], future.result())
    return [journal.done[key] for key in keys]
