"""Worst cycles over routed Fmax on the ECP5 85F, beside OSQP and DAQP on this CPU.

Name some of the controllers to run only those. Routing takes minutes for each, unless it is in the cache.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import masses
import optigate
from optigate.hdl.schedule.schedule import Schedule
from peers import Peers

MPC = Path(__file__).parents[2] / "shared/data/mpc"
HORIZONS = (2, 3, 5)


def controllers() -> Iterator[tuple[optigate.Problem, dict[str, np.ndarray]]]:
    """Each with 30 consecutive instances."""
    for name in ("walking", "balancing") if MPC.is_dir() else ():
        problem = optigate.load(MPC / f"{name}.toml")
        yield problem, {key: declared.samples for key, declared in problem.inputs.items()}
    swings = np.cos(0.3 * np.arange(30)[:, None] * [1, 1.4, 1.8, 1, 1.4, 1.8] + [0, 2, 4, 1.6, 3.6, 5.6])
    for horizon in HORIZONS:
        yield masses.problem(horizon), {"state": swings * masses.REACH}


def measure(problem: optigate.Problem, cases: dict[str, np.ndarray], folder: str) -> tuple[list[str], str]:
    design = optigate.Design(problem)
    built = design.build(folder)
    routed, peers, rows = built.synth("ulx3s-85f"), Peers(problem, cases), []
    for warm in (False, True):
        checked = built.verify(cases, warm=warm)
        if not checked.passed:
            raise SystemExit(f"{problem.name} does not pass verification")
        cycles = max(result.cycles for result in checked.results[warm:])
        ours, first, second = cycles / routed.fmax_mhz, peers.osqp(warm), peers.daqp(warm)
        rows.append(
            f"| {problem.name} | {'warm' if warm else 'cold'} | {cycles} | {ours:.2f} "
            f"| {first.microseconds:.1f} ({first.setting:.0e}) "
            f"| {first.microseconds / ours:.1f} | {second.microseconds:.2f} | {second.microseconds / ours:.2f} |"
        )
    bound = Schedule.of(design._compiler.fixed.lowering.program, design._compiler.budget).bound
    return (
        rows,
        f"| {problem.name} | {built.word} | {routed.fmax_mhz:.1f} | {routed.luts:,} | {routed.dsps} "
        f"| {routed.brams} | {built.cycles_per_step} | {bound:.1f} |",
    )


def main(names: list[str]) -> None:
    latencies = [
        "| Problem | Start | Cycles | Core (µs) | OSQP (µs, setting) | OSQP / core | DAQP (µs) | DAQP / core |",
        "|---" * 8 + "|",
    ]
    cores = [
        "| Problem | Word | Fmax (MHz) | LUTs | DSPs | Block RAMs | Cycles a step | Bound |",
        "|---" * 8 + "|",
    ]
    for problem, cases in controllers():
        if problem.name in names or not names:
            print(f"routing and timing {problem.name}", file=sys.stderr)
            with tempfile.TemporaryDirectory() as folder:
                rows, core = measure(problem, cases, folder)
            latencies += rows
            cores.append(core)
    print("\n".join([*latencies, "", *cores]))


if __name__ == "__main__":
    main(sys.argv[1:])
