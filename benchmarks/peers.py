"""OSQP and DAQP on a problem's cases, timed by their own clocks, which leave out Python.

Both get the QP as an active-set core does: without its equalities, and with merged two-sided rows. For a long horizon,
OSQP is better off with the sparse QP as written. Their set-up counts only if the matrices change from case to case.
"""

import platform
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import daqp
import numpy as np
import osqp
from scipy import sparse

import optigate
from optigate.graph.nodes import Evaluator
from optigate.problem.model import Cases, count, pick
from optigate.reference.active_set.program import quadratic_program
from optigate.reference.oracle.oracle import DesignOracle
from optigate.reference.oracle.quadratic import QuadraticSolver

SECONDS = 3.0  # Each case's time is the least of this long a series, which outlasts the machine's busy spells.
BRIEF = 0.15  # Seconds, for a series that only ranks OSQP's tunings.
HOPELESS = 0.02  # Seconds. A tuning this slow is not tried at tighter settings.
MOST_ITERATIONS = 4000
UNLIMITED = 1e30
TUNINGS = [
    {"check_termination": interval, **rho}
    for interval in (25, 5)
    for rho in ({}, *({"adaptive_rho": False, "rho": value} for value in (0.003, 0.03, 0.3, 3.0)))
]

Run = Callable[[float, bool], tuple[np.ndarray, np.ndarray]]
"""From a setting and whether starts are warm, to each case's solution and seconds."""


@dataclass(frozen=True)
class Timing:
    """The worst case's microseconds, at the loosest `setting` that keeps the outputs within the tolerance."""

    microseconds: float
    setting: float


@dataclass(frozen=True)
class Instance:
    """Minimise ½y'·hessian·y + linear'·y with lower <= matrix·y <= upper. OSQP ignores the arrays' strides."""

    hessian: np.ndarray
    linear: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Form:
    """A problem's cases as a peer takes them. `outputs` gives the problem's own from a peer's solutions."""

    instances: list[Instance]
    outputs: Callable[[np.ndarray], np.ndarray]
    varying: bool


def condensed(problem: optigate.Problem, cases: Cases) -> Form:
    program = quadratic_program(problem.model, cases)
    sources = problem.model.bind(cases)
    linear, offset, lower, upper = Evaluator(program.linear, program.offset, program.lower, program.upper)(sources)
    hessians = np.broadcast_to(program.hessian.at(sources), (count(cases), *program.hessian.shape))
    matrices = np.broadcast_to(program.matrix.at(sources), (count(cases), *program.matrix.shape))
    rows = program.bounded
    limits = (np.clip((bound - offset)[:, rows], -UNLIMITED, UNLIMITED) for bound in (lower, upper))
    parts = zip(hessians, linear, matrices[:, rows], *limits, strict=True)
    return Form(
        [Instance(*(np.array(part, order="C") for part in instance)) for instance in parts],
        lambda found: np.einsum("cij,cj->ci", matrices[:, program.outputs], found) + offset[:, program.outputs],
        varying=not (program.hessian.is_constant and program.matrix.is_constant),
    )


def as_written(problem: optigate.Problem, cases: Cases) -> Form:
    """For a QP with constant matrices."""
    solver = QuadraticSolver(problem.model)
    instances = []
    for index in range(count(cases)):
        qp = solver.programs(pick(cases, [index]))
        first = instances[0] if instances else Instance(qp.hessian[0], qp.q[0], qp.matrix[0], qp.lower[0], qp.upper[0])
        lower, upper = np.clip([qp.lower[0], qp.upper[0]], -UNLIMITED, UNLIMITED)
        instances.append(replace(first, linear=qp.q[0].copy(), lower=lower, upper=upper))
    return Form(instances, DesignOracle(problem).outputs_of, varying=False)


class Peers:
    def __init__(self, problem: optigate.Problem, cases: Cases, tolerance: float, form: Form | None = None) -> None:
        form = form or condensed(problem, cases)
        self._instances = form.instances
        self._outputs = form.outputs
        self._varying = form.varying
        oracle = DesignOracle(problem)
        feasible = oracle.solve_all(cases).found
        self._within = lambda answers: (oracle.answer_errors(cases, answers, tolerance) <= tolerance)[feasible].all()

    def _loosest(self, run: Run, warm: bool, settings: np.ndarray, seconds: float) -> Timing:
        for setting in settings:
            solutions, times = run(setting, warm)
            if times.max() > HOPELESS:
                break
            if self._within(self._outputs(solutions)):
                end = time.process_time() + seconds
                while time.process_time() < end:
                    times = np.minimum(times, run(setting, warm)[1])
                return Timing(1e6 * times[warm:].max(), setting)
        return Timing(np.inf, 0.0)

    def _osqp(self, tuning: dict, setting: float, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        first = self._instances[0]
        distinct = self._instances if self._varying else [first]
        hessian = sparse.csc_matrix(np.triu(np.any([case.hessian for case in distinct], axis=0)), dtype=float)
        matrix = sparse.csc_matrix(np.any([case.matrix for case in distinct], axis=0), dtype=float)
        places = [pattern.tocoo().coords for pattern in (hessian, matrix)]
        hessian.data, matrix.data = first.hessian[places[0]], first.matrix[places[1]]
        accuracy = {"eps_abs": setting, "eps_rel": setting, "max_iter": MOST_ITERATIONS, "check_dualgap": False}
        solver = osqp.OSQP()
        solver.setup(
            hessian,
            first.linear,
            matrix,
            first.lower,
            first.upper,
            warm_starting=warm,
            verbose=False,
            **accuracy,
            **tuning,
        )
        solver.solve(raise_error=False)  # Its first solve adapts ρ, which counts as set-up.
        solutions = []
        times = []
        for case in self._instances:
            matrices = {"Px": case.hessian[places[0]], "Ax": case.matrix[places[1]]} if self._varying else {}
            solver.update(q=case.linear, l=case.lower, u=case.upper, **matrices)
            found = solver.solve(raise_error=False)
            if found.info.iter >= MOST_ITERATIONS:
                return np.zeros(0), np.array([np.inf])
            solutions.append(found.x.copy())
            times.append(found.info.solve_time + self._varying * found.info.update_time)
        return np.array(solutions), np.array(times)

    def _daqp(self, setting: float, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        first = self._instances[0]
        size = len(first.linear)
        boxed = size * np.array_equal(first.matrix[:size], np.eye(size))  # DAQP takes leading bounds without rows.
        sense = np.zeros(len(first.matrix), dtype=np.intc)
        solutions = []
        times = []
        for case in self._instances:
            arrays = (case.hessian, case.linear, case.matrix[boxed:], case.upper, case.lower, sense)
            solution, _, _, info = daqp.solve(*(array.copy() for array in arrays), primal_tol=setting)
            solutions.append(solution.copy())
            times.append(info["solve_time"] + self._varying * info["setup_time"])
            sense = ((info["lam"] != 0) + 2 * (info["lam"] < 0)).astype(np.intc) * warm
        return np.array(solutions), np.array(times)

    def osqp(self, warm: bool) -> Timing:
        """The best of its default and of a few other tunings."""
        runs = [partial(self._osqp, tuning) for tuning in TUNINGS]
        ranked = [self._loosest(run, warm, 10 ** -np.arange(2, 12, 0.5), BRIEF) for run in runs]
        best = int(np.argmin([timing.microseconds for timing in ranked]))
        if not ranked[best].setting:
            return ranked[best]
        return self._loosest(runs[best], warm, np.array([ranked[best].setting]), SECONDS)

    def daqp(self, warm: bool) -> Timing:
        return self._loosest(self._daqp, warm, 10 ** -np.arange(2, 12, 1.0), SECONDS)


def machine() -> str:
    """The processor and the peers' versions."""
    listed = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    cpu = [found[1] for key in ("model name", "cpu family") if (found := re.search(rf"{key}\s*: (.*)", listed))]
    return f"{', family '.join(cpu) or platform.processor()}; DAQP {version('daqp')}, OSQP {version('osqp')}"
