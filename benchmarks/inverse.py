"""A sample of the moving 8 by 8 inverse: its cycles over routed Fmax, beside NumPy's `inv` on this CPU."""

import argparse
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import optigate
from routing import routed

SIZE = 8
BATCH = 1000  # Matrices in one call, over which Python's own cost is spread.


def inv_microseconds(count: int) -> float:
    """For each matrix, where one call inverts `count` of them."""
    matrices = np.squeeze(np.eye(SIZE) + 0.1 * np.random.default_rng(0).normal(size=(count, SIZE, SIZE)))
    calls = BATCH // count
    series = timeit.repeat(lambda: np.linalg.inv(matrices), timer=time.process_time, number=calls, repeat=200)
    return 1e6 * min(series) / (calls * count)


def main(keep: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        built = optigate.Design("moving-inverse").build(folder)
        core = routed(built, keep)
    print("| Word | Cycles | Fmax (MHz) | LUTs | DSPs | Core (µs) | `inv` (µs) | `inv` in a batch (µs) |")
    print("|---" * 8 + "|")
    print(
        f"| {built.word} | {built.worst_cycles} | {core.fmax_mhz:.1f} | {core.luts:,} | {core.dsps} "
        f"| {built.worst_cycles / core.fmax_mhz:.2f} | {inv_microseconds(1):.2f} | {inv_microseconds(BATCH):.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the routed build here, and reuse it")
    main(**vars(parser.parse_args()))
