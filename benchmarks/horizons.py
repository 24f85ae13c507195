"""Long horizons: the worst cycles of the feasible cases over routed Fmax, beside DAQP and OSQP on this CPU."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from latency import DATA, row

import optigate
from optigate.problem.model import pick
from peers import Peers, as_written, machine
from routing import routed

NAMES = ("chain-25", "chain-50", "lane")
COLUMNS = ("Problem", "Network", "Cycles", "DAQP (µs)", "OSQP (µs)", "Fmax (MHz)", "LUTs", "Block RAMs", "Core (µs)")


def measure(name: str, folder: str, keep: Path | None, route: bool) -> list[object]:
    design = optigate.Design(DATA / f"long/{name}.toml")
    built = design.build(folder)
    problem = built.problem
    with np.load(DATA / f"long/{name}.npz") as data:
        feasible = ~np.isnan(data["U_star"].reshape(len(data["U_star"]), -1)[:, 0])
        cases = pick({key: data[key] for key in problem.inputs}, feasible)
    results = built.solve(cases)
    if any(result.status != "converged" for result in results) or not built.verify().passed:
        raise SystemExit(f"{name} does not solve all its cases, or does not verify")
    cycles = max(result.cycles for result in results)
    daqp = Peers(problem, cases, design.tolerance).daqp(False)
    osqp = Peers(problem, cases, design.tolerance, as_written(problem, cases)).osqp(False)
    cells = [name, built.network, f"{cycles:,}", f"{daqp.microseconds:.0f}", f"{osqp.microseconds:.0f}"]
    if route:
        core = routed(built, keep and keep / name)
        cells += [f"{core.fmax_mhz:.1f}", f"{core.luts:,}", core.brams, f"{cycles / core.fmax_mhz:.0f}"]
    return cells


def main(names: list[str], keep: Path | None, route: bool) -> None:
    if not DATA.is_dir():
        raise SystemExit("the public problems are absent")
    print(machine(), "", row(COLUMNS), "|---" * len(COLUMNS) + "|", sep="\n")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            print(row(measure(name, folder, keep, route)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the routed builds here, and reuse them")
    parser.add_argument("--no-route", dest="route", action="store_false", help="leave out place and route")
    main(**vars(parser.parse_args()))
