"""Cone programs: worst cycles over routed Fmax on the ECP5 85F, beside QOCO on this CPU."""

import argparse
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import qoco
from scipy import sparse

import optigate
from optigate.graph.calculus import gradient, split_affine
from optigate.graph.nodes import Evaluator
from optigate.problem.conic import conic_form
from optigate.problem.sampling import given_cases
from optigate.reference.oracle.oracle import DesignOracle
from optigate.reference.oracle.standard_cones import StandardCones
from routing import routed

REPORTED = Path(__file__).parents[2] / "shared/data/reported"
NAMES = ("voltage-circle", "rocket")
TOLERANCE = 1e-3
SECONDS = 3.0  # Each case's time is the least of this long a series, which outlasts the machine's busy spells.
SETTINGS = 10 ** -np.arange(1, 10, 0.5)


@dataclass(frozen=True)
class Timing:
    """The worst case's microseconds, at the loosest `setting` that keeps the answers within the tolerance."""

    microseconds: float
    setting: float


class Qoco:
    """QOCO on the sparse problem as it was written. Its own clock leaves out Python and the set-up."""

    def __init__(self, problem: optigate.Problem, cases: dict[str, np.ndarray]) -> None:
        self._oracle = DesignOracle(problem)
        self._cases = cases
        self._standard = standard = StandardCones.of(conic_form(problem.model))
        self._hessian, slope = split_affine(gradient(standard.objective, standard.y), standard.y)
        self._matrix, offsets = split_affine(standard.functions, standard.y)
        self._vectors = list(zip(*Evaluator(slope, offsets)(problem.model.bind(cases)), strict=True))

    def _run(self, setting: float) -> tuple[np.ndarray, np.ndarray]:
        standard = self._standard
        zeros = standard.zeros
        equalities = sparse.csc_matrix(-self._matrix[:zeros]) if zeros else None
        cones = sparse.csc_matrix(-self._matrix[zeros:])
        answers = []
        times = []
        for slope, offsets in self._vectors:
            solver = qoco.QOCO()
            solver.setup(
                *(standard.y.size, cones.shape[0], zeros),
                *(sparse.csc_matrix(sparse.triu(self._hessian)), slope.copy()),
                *(equalities, offsets[:zeros].copy() if zeros else None),
                *(cones, offsets[zeros:].copy()),
                *(standard.positives, len(standard.widths), list(standard.widths)),
                abstol=setting,
                reltol=setting,
                verbose=False,
            )
            found = solver.solve()
            answers.append(found.x[: self._oracle.model.size])
            times.append(found.solve_time_sec)
        return self._oracle.outputs_of(np.array(answers)), np.array(times)

    def timing(self) -> Timing:
        for setting in SETTINGS:
            answers, times = self._run(setting)
            if self._oracle.all_within(self._cases, answers, TOLERANCE):
                end = time.process_time() + SECONDS
                while time.process_time() < end:
                    times = np.minimum(times, self._run(setting)[1])
                return Timing(1e6 * times.max(), setting)
        return Timing(np.inf, 0.0)


def measure(name: str, folder: str, keep: Path | None) -> str:
    problem = optigate.load(REPORTED / f"{name}.toml")
    with np.load(REPORTED / f"{name}.npz") as data:
        inputs = {key: data[key] for key in problem.inputs}
    built = optigate.Design(problem).build(folder)
    checked = built.verify(inputs)
    if not checked.passed or any(result.core_status != "converged" for result in checked.results):
        raise SystemExit(f"{name} does not solve all its cases")
    cycles = max(result.cycles for result in checked.results)
    core = routed(built, keep and keep / name)
    ours = cycles / core.fmax_mhz
    peer = Qoco(problem, given_cases(problem.inputs, inputs)).timing()
    return (
        f"| {name} | {built.word} | {cycles} | {built.cycles_per_step} | {core.fmax_mhz:.1f} | {core.luts:,} "
        f"| {core.dsps} | {ours:.2f} "
        f"| {peer.microseconds:.1f} ({peer.setting:.0e}) | {peer.microseconds / ours:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME", help=f"by default {' and '.join(NAMES)}")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the routed builds here, and reuse them")
    arguments = parser.parse_args()
    if not REPORTED.is_dir():
        raise SystemExit("the public problems are absent")
    print(
        "| Problem | Word | Cycles | A step | Fmax (MHz) | LUTs | DSPs | Core (µs) | QOCO (µs, setting) | QOCO / core |"
    )
    print("|---" * 10 + "|")
    for name in arguments.names:
        print(f"routing and timing {name}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            print(measure(name, folder, arguments.keep), flush=True)


if __name__ == "__main__":
    main()
