"""The reconciliation and portfolio cores on the ECP5 85F: their worst cycles on unseen inputs over routed Fmax.

Cycles are the emulator's, which `verify` holds equal to the Verilog's. With --no-route, only those are given.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import optigate
from optigate.methods.choice import compiler_for
from optigate.problem.sampling import drawn_cases
from optigate.product.output.writer import write_build

NAMES = ("steam-metering-reconciliation", "steam-metering-gross-errors", "portfolio-five-assets", "portfolio-with-bank")
BOARD = "ulx3s-85f"
DRAWS = 500
SEED = 7  # Apart from those of the tuner and the calibration.


def noisy(flows: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The flows with Gaussian noise, and in each row one of them with a gross error of 5 to 10 σ."""
    random = np.random.default_rng(SEED)
    noise = random.normal(size=(DRAWS, len(flows)))
    gross = random.integers(len(flows), size=DRAWS)
    noise[np.arange(DRAWS), gross] += random.uniform(5, 10, DRAWS) * random.choice([-1, 1], DRAWS)
    return flows + sigma * noise


def input_sets(problem: optigate.Problem) -> dict[str, dict[str, np.ndarray]]:
    sets = {}
    if y := problem.inputs.get("y"):
        sets["noise and a gross error"] = {"y": np.clip(noisy(y.value, problem.constants["sigma"]), y.low, y.high)}
    return sets | {"anywhere in the ranges": drawn_cases(problem.inputs, DRAWS, SEED)}


def print_row(cells: dict[str, object], *, first: bool) -> None:
    if first:
        print("| " + " | ".join(cells) + " |\n" + "|---" * len(cells) + "|")
    print("| " + " | ".join(map(str, cells.values())) + " |", flush=True)


def main(names: list[str], route: bool) -> None:
    first = True
    for name in names:
        core = compiler_for(name, {}, BOARD)
        routed = None
        if route:
            with tempfile.TemporaryDirectory() as folder:
                routed = write_build(core, Path(folder), "none", None).synth(BOARD)
        for title, cases in input_sets(core.problem).items():
            results = core.solve(cases)
            cycles = core.run(cases, "fixed").cycles
            cells = {
                "Example": name,
                "Inputs": title,
                "Converged": sum(result.core_status == "converged" for result in results),
                "Wrong": sum(result.wrong for result in results),
                "Median cycles": int(np.median(cycles)),
                "Worst cycles": cycles.max(),
            }
            if routed:
                cells |= {"Fmax (MHz)": f"{routed.fmax_mhz:.1f}", "LUTs": f"{routed.luts:,}", "DSPs": routed.dsps}
                cells["Worst (µs)"] = f"{cycles.max() / routed.fmax_mhz:.1f}"
            print_row(cells, first=first)
            first = False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="EXAMPLE")
    parser.add_argument("--no-route", action="store_true", help="leave out place and route")
    arguments = parser.parse_args()
    main(arguments.names, route=not arguments.no_route)
