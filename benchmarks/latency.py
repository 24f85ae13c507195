"""Worst cycles over routed Fmax on the ECP5 85F, beside OSQP and DAQP on this CPU.

Cycles are the emulator's, which `verify` holds equal to the Verilog's.
Routing takes minutes for each controller, unless it is in the cache or was kept.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import masses
import optigate
import plants
from optigate.problem.sampling import drawn_cases, given_cases
from optigate.product.output.design_file import read_design
from peers import Peers, Timing
from routing import routed

DATA = Path(__file__).parents[2] / "shared/data"
PUBLIC = ("mpc/walking", "mpc/balancing", "mpc/quadcopter", "mpc/aircraft", "ik/arm")
HORIZONS = (2, 3, 5)
DRAWS = 100
SEED = 2027  # Apart from every seed that a design is made with.

Cases = dict[str, np.ndarray]


@dataclass(frozen=True)
class Latency:
    """One controller's worst case, from a cold or a warm start."""

    cycles: int
    microseconds: float
    osqp: Timing
    daqp: Timing

    @property
    def daqp_ratio(self) -> float:
        return self.daqp.microseconds / self.microseconds


def controllers() -> Iterator[tuple[str, optigate.Problem, Cases]]:
    """Each with its name and its instances."""
    for name in ("aircraft", "quadcopter"):
        problem = optigate.load(name)
        yield name, problem, drawn_cases(problem.inputs, DRAWS, SEED)
    yield "arm", optigate.load("arm"), plants.arm_cases(DRAWS, SEED)
    swings = np.cos(0.3 * np.arange(30)[:, None] * [1, 1.4, 1.8, 1, 1.4, 1.8] + [0, 2, 4, 1.6, 3.6, 5.6])
    for horizon in HORIZONS:
        yield f"mpc-masses-{horizon}", masses.problem(horizon), {"state": swings * masses.REACH}
    for name in PUBLIC:
        if not (DATA / f"{name}.toml").is_file():
            print(f"skipping {name}: the public problems in ../shared are absent", file=sys.stderr)
            continue
        problem = optigate.load(DATA / f"{name}.toml")
        yield name, problem, given_cases(problem.inputs)


def latency(built: optigate.Build, fmax_mhz: float, cases: Cases, peers: Peers, warm: bool) -> Latency:
    if any(result.status != "converged" for result in built.solve(cases, warm=warm)):
        raise SystemExit(f"{built.problem.name} does not solve all its cases")
    core = read_design(built.folder).core
    cycles = int(core.run(cases, warm).cycles[warm:].max())
    return Latency(cycles, cycles / fmax_mhz, peers.osqp(warm), peers.daqp(warm))


def latency_row(name: str, start: str, found: Latency) -> str:
    osqp = found.osqp.microseconds
    return (
        f"| {name} | {start} | {found.cycles} | {found.microseconds:.2f} | {osqp:.1f} ({found.osqp.setting:.0e}) "
        f"| {osqp / found.microseconds:.1f} | {found.daqp.microseconds:.2f} | {found.daqp_ratio:.2f} |"
    )


def main(names: list[str], keep: Path | None) -> None:
    print("| Problem | Start | Cycles | Core (µs) | OSQP (µs, setting) | OSQP / core | DAQP (µs) | DAQP / core |")
    print("|---" * 8 + "|")
    cores = ["| Problem | Network | Word | Fmax (MHz) | LUTs | DSPs | Block RAMs |", "|---" * 7 + "|"]
    ratios = {}
    for name, problem, cases in controllers():
        if names and name not in names:
            continue
        print(f"routing and timing {name}", file=sys.stderr)
        design = optigate.Design(problem)
        peers = Peers(problem, cases, design.tolerance)
        with tempfile.TemporaryDirectory() as folder:
            built = design.build(folder)
            core = routed(built, keep and keep / name.replace("/", "-"))
            cold, warm = (latency(built, core.fmax_mhz, cases, peers, start) for start in (False, True))
        print(latency_row(name, "cold", cold), latency_row(name, "warm", warm), sep="\n", flush=True)
        ratios[name] = cold.daqp_ratio
        cores.append(
            f"| {name} | {built.network} | {built.word} | {core.fmax_mhz:.1f} | {core.luts:,} | {core.dsps} "
            f"| {core.brams} |"
        )
    print("", *cores, sep="\n")
    if set(PUBLIC) <= set(ratios):
        mean = geometric_mean(ratios[name] for name in PUBLIC)
        print(f"\nDAQP / core, cold, has a geometric mean of {mean:.2f} on the public problems.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only these controllers")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the routed cores from one run to the next")
    main(**vars(parser.parse_args()))
