"""After an interrupt or a kill at any moment, a folder has one whole design, or the next command restores one."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from optigate import Build
from optigate.product.output.folders import staging
from optigate.product.output.writer import replace_folder, write_build
from support import compiler

MINE = "a note of the user's"


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and not any(".optigate-" in p for p in path.parts))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    names = ("linear-fractional-box", "nonlinear-fractional-box")
    old, new = (write_build(compiler(name), tmp_path_factory.mktemp("built"), "none", None).folder for name in names)
    (old / "README.md").write_text(MINE)
    return old, new


def replace_until(moment, how, new, folder):
    """Replaces the design in a child process, which is stopped at that change to the disk. True if it got through."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
    changes = itertools.count()

    def stop(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(changes) == moment:
            os.kill(os.getpid(), how)

    try:
        with staging(folder) as staged:
            shutil.copytree(new, staged, dirs_exist_ok=True)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.addaudithook(stop)
            replace_folder(staged, folder)
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it stops a forked process")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_stop_at_any_moment_leaves_one_whole_design(designs, how, tmp_path):
    old, new = designs
    wholes = [files(old), files(new) | {"README.md.bak": MINE.encode()}]
    seen = set()
    for moment in itertools.count():
        folder = shutil.copytree(old, tmp_path / str(moment))
        through = replace_until(moment, getattr(signal, how), new, folder)
        if how == "SIGKILL":
            Build(folder)
        seen.add(wholes.index(files(folder)))
        if through:
            break
    assert seen == {0, 1} and moment > 10


def test_a_failed_write_names_its_file(designs, cli, monkeypatch):
    write = Path.write_text

    def full_disk(path, *arguments, **options):
        if path.suffix == ".h":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **options)

    folder = shutil.copytree(designs[0], Path("out"))
    monkeypatch.setattr(Path, "write_text", full_disk)
    ran = cli("build", "linear-fractional-box", "-o", "out")
    assert (ran.status, files(folder)) == (2, files(designs[0]))
    assert ran.err.endswith(f"optigate: {folder / 'linear_fractional_box.h'}: No space left on device\n")


@pytest.mark.parametrize("change", [{"network": None}, {"warnings": 3}, {"word": "x"}, {"warnings": [3]}], ids=str)
def test_a_damaged_summary_is_refused(designs, change, cli):
    file = shutil.copytree(designs[1], Path("out")) / "design.json"
    table = json.loads(file.read_text()) | change
    file.write_text(json.dumps({key: value for key, value in table.items() if value is not None}))
    ran = cli("solve", "out")
    assert (ran.status, "design.json" in ran.err, repr(*change) in ran.err) == (2, True, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the workers are threads")
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL"])
def test_the_workers_of_a_study_end_with_it(how, tmp_path):
    command = [sys.executable, "-m", "optigate", "study", "fractional-interior", "-o", tmp_path, "--guard", "0:12"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as study:
        children = Path(f"/proc/{study.pid}/task/{study.pid}/children")
        while study.poll() is None and not (workers := children.read_text().split()):
            time.sleep(0.001)  # So that the signal comes while the workers are forked.
        study.send_signal(getattr(signal, how))

    def running(worker):
        try:
            return Path(f"/proc/{worker}/stat").read_text().split()[2] != "Z"
        except OSError:
            return False

    for _ in range(600):
        if not any(map(running, workers)):
            break
        time.sleep(0.05)
    assert workers and not any(map(running, workers))
    assert study.returncode == {"SIGTERM": 143, "SIGKILL": -9}[how]
