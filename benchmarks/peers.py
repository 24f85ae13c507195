"""OSQP and DAQP on a problem's cases, timed by their own clocks, which leave out Python and the set-up."""

import time
from dataclasses import dataclass
from functools import partial

import daqp
import numpy as np
import osqp
from scipy import sparse

import optigate
from optigate.reference.graph.nodes import Evaluator
from optigate.reference.oracle.oracle import Oracle, x_error
from optigate.reference.problem.presolve import box_rows, merge_rows

SECONDS = 2.0  # Each case's time is the least of this long a series, which outlasts the machine's busy spells.
TOLERANCE = 1e-3
HOPELESS = 0.01  # Seconds. A tuning this slow is not tried at tighter settings.
TUNINGS = [
    {"check_termination": interval, **rho}
    for interval in (25, 5)
    for rho in ({}, *({"adaptive_rho": False, "rho": value} for value in (0.003, 0.03, 0.3, 3.0)))
]


@dataclass(frozen=True)
class Timing:
    """The worst case's microseconds, at the loosest `setting` that keeps x within the tolerance."""

    microseconds: float
    setting: float


class Peers:
    """Both get the merged two-sided rows."""

    def __init__(self, problem: optigate.Problem, cases: dict[str, np.ndarray]) -> None:
        model = problem.model
        rows, (hessian, q) = merge_rows(box_rows(model) + model.rows)[0], model.quadratic
        self.hessian, self.matrix = hessian.toarray(), rows.matrix.toarray()
        vectors = Evaluator(q, rows.lower, rows.upper)(model.bind(cases))
        self.vectors = list(zip(*map(np.ascontiguousarray, vectors), strict=True))  # OSQP ignores strides.
        self.optima = np.array([optimum.x for optimum in Oracle(model).optima(cases)])
        self.boxed = self.matrix.shape == self.hessian.shape and (self.matrix == np.eye(len(self.matrix))).all()

    def _loosest(self, run, warm: bool, settings: np.ndarray) -> Timing:
        for setting in settings:
            answers, times = run(setting, warm)
            if times.max() > HOPELESS:
                break
            if x_error(answers, self.optima).max() <= TOLERANCE:
                end = time.perf_counter() + SECONDS
                while time.perf_counter() < end:
                    times = np.minimum(times, run(setting, warm)[1])
                return Timing(1e6 * times[warm:].max(), setting)
        return Timing(np.inf, 0.0)

    def _osqp(self, tuning: dict, setting: float, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        solver, (q, lower, upper) = osqp.OSQP(), self.vectors[0]
        accuracy = {
            "eps_abs": setting,
            "eps_rel": setting,
            "max_iter": 1500,
            "check_dualgap": False,
            **tuning,
        }
        matrices = sparse.csc_matrix(np.triu(self.hessian)), q, sparse.csc_matrix(self.matrix)
        solver.setup(*matrices, lower, upper, warm_starting=warm, verbose=False, **accuracy)
        solver.solve(raise_error=False)  # Its first solve adapts ρ, which counts as set-up.
        answers, times = [], []
        for q, lower, upper in self.vectors:
            solver.update(q=q, l=lower, u=upper)
            found = solver.solve(raise_error=False)
            if found.info.iter >= accuracy["max_iter"]:
                return self.optima, np.array([np.inf])
            answers.append(found.x.copy())
            times.append(found.info.solve_time)
        return np.array(answers), np.array(times)

    def _daqp(self, setting: float, warm: bool) -> tuple[np.ndarray, np.ndarray]:
        matrix, sense = (
            self.matrix[:0] if self.boxed else self.matrix,
            np.zeros(len(self.matrix), dtype=np.intc),
        )
        answers, times = [], []
        for q, lower, upper in self.vectors:
            x, _, _, info = daqp.solve(
                self.hessian.copy(),
                q.copy(),
                matrix.copy(),
                upper.copy(),
                lower.copy(),
                sense.copy(),
                primal_tol=setting,
            )
            answers.append(x.copy())
            times.append(info["solve_time"])
            sense = ((info["lam"] != 0) + 2 * (info["lam"] < 0)).astype(np.intc) * warm
        return np.array(answers), np.array(times)

    def osqp(self, warm: bool) -> Timing:
        """The best of its default and of a few other tunings."""
        found = [self._loosest(partial(self._osqp, tuning), warm, 10 ** -np.arange(2, 12, 0.5)) for tuning in TUNINGS]
        return min(found, key=lambda timing: timing.microseconds)

    def daqp(self, warm: bool) -> Timing:
        return self._loosest(self._daqp, warm, 10 ** -np.arange(2, 12, 1.0))
