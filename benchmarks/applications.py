"""The reconciliation and portfolio cores on the ECP5 85F: their worst cycles on unseen inputs over routed Fmax."""

import sys
import tempfile

import numpy as np

import optigate
import reconciliation
from optigate.reference.problem.model import pick
from optigate.reference.problem.sampling import drawn_cases

NAMES = ("steam-metering-reconciliation", "steam-metering-gross-errors", "portfolio-five-assets", "portfolio-with-bank")
DRAWS = 500


def input_sets(problem: optigate.Problem) -> dict[str, dict[str, np.ndarray]]:
    sets = {"anywhere in the ranges": drawn_cases(problem.inputs, DRAWS, seed=7)}
    if "y" in problem.inputs:
        y, random = problem.inputs["y"], np.random.default_rng(7)
        measured = reconciliation.measurements(y.value, problem.constants["sigma"], DRAWS, random)
        sets = {"noise and a gross error": {"y": np.clip(measured, y.low, y.high)}, **sets}
    return sets


def main(names: list[str]) -> None:
    print("| Example | Fmax (MHz) | LUTs | DSPs | Inputs | Converged | Median (µs) | Worst cycles | Worst (µs) |")
    print("|---" * 9 + "|")
    for name in names or NAMES:
        design = optigate.Design(name)
        with tempfile.TemporaryDirectory() as folder:
            built = design.build(folder)
            routed = built.synth("ulx3s-85f")
            for title, cases in input_sets(design.problem).items():
                results = design.solve(cases)
                order = np.argsort([result.steps for result in results])
                middle, worst = built.verify(pick(cases, order[[DRAWS // 2, -1]])).results
                print(
                    f"| {name} | {routed.fmax_mhz:.1f} | {routed.luts:,} | {routed.dsps} | {title} "
                    f"| {sum(result.status == 'converged' for result in results)} "
                    f"| {middle.cycles / routed.fmax_mhz:.1f} | {worst.cycles} "
                    f"| {worst.cycles / routed.fmax_mhz:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(sys.argv[1:])
