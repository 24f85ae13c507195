"""How the time and memory of a build and of a study grow. Each figure is from a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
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
    """Seconds and peak megabytes of one command."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "optigate", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"optigate {arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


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


def main(folder: Path) -> None:
    def row(title: str, *arguments: object) -> None:
        print("| {} | {:.2f} | {:.0f} |".format(title, *measure(*arguments)), flush=True)

    print("| Command | Seconds | Peak MB |\n|---|---|---|")
    row("`--help`", "--help")
    for nonzeros in (4000, 48_000):
        row(
            f"`build`, 1,000 variables, {write_sparse_qp(folder, nonzeros):,} nonzeros",
            "build",
            folder / "sparse.toml",
            "-o",
            folder / "qp",
        )
    if not WALKING.exists():
        print("The walking problem is absent, so its rows are left out.")
        return
    row("`run` walking", "run", WALKING, "-o", folder / "run")
    row("`study` walking: 76 points, 30 cases", "study", WALKING, "-o", folder / "study")
    row("the same with 300 cases", "study", WALKING, "-o", folder / "more", "--draws", 300)
    for limit in (2000, 20_000):
        row(
            f"one point of {limit:,} steps",
            "study",
            WALKING,
            "-o",
            folder / str(limit),
            "--words",
            20,
            "--rounding",
            "even",
            "--no-search",
            "--step-limit",
            limit,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
