"""Worst cycles over routed Fmax, beside DAQP and OSQP on this CPU, on cases that the design never saw.

Cycles are the emulator's, which `verify` holds equal to the Verilog's.
Routing takes minutes for each controller, unless it is in the cache or was kept.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import masses
import optigate
import plants
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import drawn_cases, given_cases
from optigate.reference.oracle.oracle import DesignOracle
from peers import Peers, machine
from routing import BOARD, routed

DATA = Path(__file__).parents[2] / "shared/data"
WITH_PLANT = ("mpc/aircraft", "mpc/quadcopter", "faults/cartpole")
RECORDED = ("mpc/walking", "mpc/balancing", "ik/arm")
DRAWS = 300
SEED = 2027  # Apart from every seed that a design is made with.
COLUMNS = (
    *("Problem", "Cycles", "Core (µs)", "DAQP (µs)", "DAQP / core", "DAQP warm (µs)", "OSQP (µs)"),
    *("Worst known: cycles", "core (µs)", "DAQP (µs)"),
)


def halved(problem: optigate.Problem) -> tuple[optigate.Problem, Cases]:
    """The problem with every other one of its instances as samples, and the others."""
    kept = {
        name: replace(given, samples=problem.inputs[name].samples[::2]) for name, given in problem.parameters.items()
    }
    return problem.replace(parameters=kept), pick(given_cases(problem.inputs), slice(1, None, 2))


def controllers() -> Iterator[tuple[str, optigate.Problem, Cases]]:
    """Each with its name, and with cases that it is not tuned on."""
    for name in WITH_PLANT + RECORDED:
        if not (DATA / f"{name}.toml").is_file():
            print(f"skipping {name}, whose file is absent", file=sys.stderr)
            continue
        problem = optigate.load(DATA / f"{name}.toml")
        if name in RECORDED:
            yield name, *halved(problem)
        else:
            yield (
                name,
                problem,
                plants.disturbed_loop(np.load(DATA / f"{name}.npz"), DesignOracle(problem), DRAWS, SEED),
            )
    for name in ("aircraft", "quadcopter"):
        problem = optigate.load(name)
        yield name, problem, drawn_cases(problem.inputs, DRAWS, SEED)
    yield "arm", optigate.load("arm"), plants.arm_cases(DRAWS, SEED)
    yield "mpc-masses", (problem := masses.problem(5)), drawn_cases(problem.inputs, DRAWS, SEED)


def worst_cycles(built: optigate.Build, cases: Cases) -> int:
    results = built.solve(cases)
    if failed := sum(result.core_status != result.status or result.status == "overflow" for result in results):
        print(f"{built.problem.name} fails {failed} of {len(results)} cases", file=sys.stderr)
    return max(result.cycles for result in results)


def timings(built: optigate.Build, fmax_mhz: float, cases: Cases, tolerance: float) -> list[object]:
    """The cells of a row, after its name."""
    cycles = worst_cycles(built, cases)
    peers = Peers(built.problem, cases, tolerance)
    daqp = peers.daqp(False).microseconds
    times = [cycles / fmax_mhz, daqp, daqp * fmax_mhz / cycles, peers.daqp(True).microseconds]
    slowest = optigate.check(built.folder).slowest
    most = max(worst_cycles(built, slowest), cycles)
    hardest = [most / fmax_mhz, Peers(built.problem, slowest, tolerance).daqp(False).microseconds]
    osqp = f"{peers.osqp(False).microseconds:.0f}"
    return [cycles, *(f"{time:.2f}" for time in times), osqp, most, *(f"{time:.2f}" for time in hardest)]


def row(cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def main(names: list[str], keep: Path | None, board: str, route: bool) -> None:
    print(machine(), "", row(COLUMNS), "|---" * len(COLUMNS) + "|", sep="\n")
    cores = [row(("Problem", "Network", "Word", "Fmax (MHz)", "LUTs", "DSPs", "Block RAMs")), "|---" * 7 + "|"]
    for name, problem, cases in controllers():
        if names and name not in names:
            continue
        design = optigate.Design(problem, board=board)
        with tempfile.TemporaryDirectory() as folder:
            built = design.build(folder)
            core = route and routed(built, keep and keep / board / name.replace("/", "-"), board)
            print(row([name, *timings(built, core.fmax_mhz if core else np.nan, cases, design.tolerance)]), flush=True)
        sizes = [core.fmax_mhz, f"{core.luts:,}", core.dsps, core.brams] if core else []
        cores.append(row([name, built.network, built.word, *sizes]))
    print("", *cores, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only these controllers")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the routed cores from one run to the next")
    parser.add_argument("--board", default=BOARD)
    parser.add_argument("--no-route", dest="route", action="store_false", help="leave out place and route")
    main(**vars(parser.parse_args()))
