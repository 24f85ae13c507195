"""Runs a study's points on all cores or on a cluster, and keeps each as it finishes so that a study can resume."""

from __future__ import annotations

import hashlib
import json
import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from optigate import __version__
from optigate.flow.progress import log
from optigate.reference.support.errors import OptigateError

from .points import Point
from .setups import evaluate

JOURNAL = "points.jsonl"
_VERSION = 1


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
        pool = ProcessPoolExecutor(
            len(os.sched_getaffinity(0)), context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_points(
    common: str, points: Sequence[Point], folder: Path | None, scheduler: str | None
) -> list[dict[str, Any]]:
    study = hashlib.sha256(f"{__version__}{common}".encode()).hexdigest()[:16]
    keys = [f"{study} {json.dumps(vars(point))}" for point in points]
    done: dict[str, dict[str, Any]] = {}
    journal = folder and folder / JOURNAL
    for line in journal.read_text(errors="replace").splitlines() if journal and journal.is_file() else ():
        with suppress(ValueError, KeyError, TypeError):  # The last line may have been cut.
            entry = json.loads(line)
            done |= {entry["key"]: entry["point"]} if entry["version"] == _VERSION else {}
    waiting = {key: point for key, point in zip(keys, points, strict=True) if key not in done}
    if len(waiting) < len(points):
        log.info("resuming: %d of %d points are done", len(points) - len(waiting), len(points))

    def keep(key: str, measured: dict[str, Any]) -> None:
        done[key] = measured
        if journal:
            journal.parent.mkdir(parents=True, exist_ok=True)
            with journal.open("a") as file:
                file.write("\n" + json.dumps({"version": _VERSION, "key": key, "point": measured}))

    if waiting and not scheduler:  # The first point loads the compiled loops, once for all workers.
        keep(first := next(iter(waiting)), evaluate(common, waiting.pop(first)))
    with _executor(scheduler) as executor:
        futures = {executor.submit(evaluate, common, point): key for key, point in waiting.items()}
        shown = {
            "total": len(points),
            "initial": len(points) - len(futures),
            "disable": not log.isEnabledFor(logging.INFO),
        }
        for future in tqdm(as_completed(futures), unit="point", mininterval=0.5, **shown):  # type: ignore[call-overload]
            keep(futures[future], future.result())
    return [done[key] for key in keys]
