"""How the time and memory of a build and of a study grow. Each figure is from a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

WALKING = Path(__file__).parents[2] / "shared/data/mpc/walking.toml"
SPARSE_QP = """minimize = "0.5 * x @ P @ x + q @ x"
subject_to = ["A @ x <= 1"]
[variables]
x = { size = 1000, min = -1, max = 1 }
[constants]
P = { file = "data.mat" }
A = { file = "data.mat" }
q = { file = "data.mat" }
"""


def measure(*arguments: object) -> tuple[float, float]:
    """The CPU seconds, with those of its workers and tools, and the peak megabytes of one command."""
    process = subprocess.Popen(
        [sys.executable, "-m", "optigate", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"optigate {arguments} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def write_sparse_qp(folder: Path, nonzeros: int) -> int:
    """A seeded QP with 1,000 variables and 500 rows. Gives its true number of nonzeros."""
    random = np.random.default_rng(0)
    half, rows = (
        sparse.random_array(shape, density=share * nonzeros / np.prod(shape), rng=random, data_sampler=random.normal)
        for shape, share in (((1000, 1000), 0.25), ((500, 1000), 0.3))
    )
    hessian = half + half.T + sparse.diags_array(abs(half + half.T).sum(axis=1) + 1)
    scipy.io.savemat(
        folder / "data.mat",
        {"P": sparse.csc_matrix(hessian), "A": sparse.csc_matrix(rows), "q": 2 * random.normal(size=1000)},
    )
    (folder / "sparse.toml").write_text(SPARSE_QP)
    return hessian.nnz + rows.nnz


def chain(stages: int) -> str:
    """The controller of six masses on springs, of which four are pushed, with limits on all twelve states."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    A = np.block([[np.zeros((6, 6)), np.eye(6)], [springs, 0.1 * springs]])
    B = np.eye(12)[:, [6, 8, 9, 11]]
    return (
        f"[mpc]\nA = {A.tolist()}\nB = {B.tolist()}\nzoh = 0.5\nhorizon = {stages}\nsamples = 10\n"
        "u_min = -0.5\nu_max = 0.5\ny_min = -4\ny_max = 4\n"
        f"state = {{ value = {[1] * 6 + [0] * 6}, min = -1, max = 1 }}\n"
    )


def commands(folder: Path) -> Iterator[tuple[str, list[object]]]:
    """Each row's title and its arguments."""
    yield "`--help`", ["--help"]
    for nonzeros in (4000, 48_000):
        title = f"`build`, 1,000 variables, {write_sparse_qp(folder, nonzeros):,} nonzeros"
        yield title, ["build", folder / "sparse.toml", "-o", folder / "qp"]
    for stages in (25, 50, 100, 250):
        (folder / f"chain-{stages}.toml").write_text(chain(stages))
        yield f"`build`, a chain of {stages} stages", ["build", folder / f"chain-{stages}.toml", "-o", folder / "qp"]
    if not WALKING.exists():
        print("The walking problem is absent, so its rows are left out.", file=sys.stderr)
        return
    yield "`run` walking", ["run", WALKING, "-o", folder / "run"]
    yield "`study` walking: 76 points, 30 cases", ["study", WALKING, "-o", folder / "study"]
    yield "the same with 300 cases", ["study", WALKING, "-o", folder / "more", "--draws", 300]
    one_point = ["--network", "splitting", "--words", 20, "--rounding", "even", "--no-search"]
    for limit in (2000, 20_000):
        title = f"one point of {limit:,} steps of `splitting`"
        yield title, ["study", WALKING, "-o", folder / str(limit), *one_point, "--step-limit", limit]


def main(folder: Path, words: list[str]) -> None:
    """With `words`, only the rows whose title has one of them."""
    print("| Command | CPU seconds | Peak MB | Cycles a step | LUTs, estimated |" + "\n" + "|---" * 5 + "|")
    for title, arguments in commands(folder):
        if not words or any(word in title for word in words):
            seconds, megabytes = measure(*arguments)
            built = json.loads((folder / "qp/design.json").read_text()) if arguments[0] == "build" else {}
            core = f"{built.get('cycles_per_step', '')} | {built.get('luts', '')}"
            print(f"| {title} | {seconds:.1f} | {megabytes:.0f} | {core} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), sys.argv[1:])
