"""The process in which cocotb's runner compiles or simulates. Its arguments are a job's file and the stage.

It leads a process group, and ends the group when its standard input closes. So no compiler outlives Optigate,
however that was stopped.
"""

import json
import os
import signal
import sys
import threading
from pathlib import Path

from cocotb_tools import config
from cocotb_tools.runner import get_runner


def _end_with_parent() -> None:
    lifeline = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def main(job_file: str, stage: str) -> None:
    if os.name == "posix":
        _end_with_parent()
    job = json.loads(Path(job_file).read_text(encoding="utf-8"))
    for name, folder in job["cocotb_folders"].items():
        setattr(config, name, Path(folder))
    sys.path[:0] = job["path"]
    runner = get_runner(job["simulator"])
    getattr(runner, stage)(**job["arguments"])


if __name__ == "__main__":
    main(*sys.argv[1:])
