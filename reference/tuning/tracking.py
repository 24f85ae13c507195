"""Time-varying problems in float64: the stream of samples, the tracker, and its errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from optigate.reference.graph.algebra import lift
from optigate.reference.graph.nodes import Evaluator, Source
from optigate.reference.networks.zhang import Conditions, zhang
from optigate.reference.oracle.oracle import x_error
from optigate.reference.problem.declarations import Solver
from optigate.reference.problem.model import Cases, count
from optigate.reference.problem.problem import Problem
from optigate.reference.problem.sampling import SPREAD, given_cases
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.formulas import Formula
from optigate.reference.simulate.step import Step
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError, unknown
from optigate.reference.support.runs import Runs

from .candidates import read_formula

TICKS = " ticks"  # A column without entries, which gives a stream its length even if it has no parameters.
_NEWTON_STEPS = 30  # From a tracker's answer a handful do; the rest are for one that is far off.
_NEWTON_DONE = 1e-10  # A move this small ends the iteration.
_NEWTON_SETTLED = 1e-7  # A last move above this share of the state means that no optimum is near.
_AUGMENTATIONS = (0, 1, 8, 64)  # Multiples of the natural scale, tried in turn until the Hessian is definite.
_DEFINITE = 1e-6  # The least ratio of the Hessian's extreme eigenvalues that counts as definite.
_UNSTABLE_GAIN = 0.1  # For a formula that has no stable gain, and is only being studied.


def steady(values: Floats) -> Floats:
    """The second half of a run, by which the start must have died away."""
    return values[len(values) // 2 :]


class MovingOptimum:
    """The moving optimum of a problem, and how far a stream of answers is from it.

    Answer k follows sample k and predicts the optimum at sample k + 1.
    """

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        if problem.time is None or model.time is None:
            raise ValueError("the problem has no time")
        if model.bounded.any() or not model.rows.equal.all() or not model.curved_equal.all():
            raise OptigateError("a time-varying problem may have equalities, but no bounds or inequalities")
        self.problem = problem
        self.model = model
        self.time = problem.time
        self.clock = model.time
        self.conditions = Conditions.of(model)

    def stream(self, given: Mapping[str, Any] | None = None) -> Cases:
        """One row per sample. Parameters without samples are held until `stop`."""
        cases = given_cases(self.problem.inputs, given)
        length = count(cases)
        if length == 1:
            if self.time.stop is None:
                raise OptigateError("time: give 'stop', or a parameter with one sample per row")
            length = round(self.time.stop / self.time.sample)
        held = {name: np.array(np.broadcast_to(rows, (length, rows.shape[1]))) for name, rows in cases.items()}
        return held | {TICKS: np.zeros((length, 0))}

    def sizing_stream(self) -> Cases:
        """The stream that a design is sized on: a parameter without samples sweeps its range once."""
        stream = dict(self.stream())
        for name, declared in self.problem.inputs.items():
            if declared.samples is None or len(declared.samples) == 1:
                held = stream[name][0]
                low = declared.low if declared.ranged else held - SPREAD * abs(held)
                high = declared.high if declared.ranged else held + SPREAD * abs(held)
                wave = np.sin(np.linspace(0, 2 * np.pi, count(stream))[:, None] + np.arange(len(held)))
                stream[name] = (low + high) / 2 + (high - low) / 2 * wave
        return stream

    def instants(self, stream: Cases) -> Cases:
        """The parameters and time that each answer is meant for. The last is unknown if parameters move."""
        moving = any(np.ptp(rows, axis=0).any() for rows in stream.values())
        following = np.arange(1, count(stream) + (not moving))
        later = {name: rows[np.minimum(following, len(rows) - 1)] for name, rows in stream.items()}
        return later | {"t": self.time.sample * following[:, None].astype(np.float64)}

    @cached_property
    def _newton(self) -> Evaluator:
        return Evaluator(self.conditions.g, *self.conditions.hessian())

    def curvature(self, cases: Cases, z: Floats) -> tuple[Floats, Floats]:
        """The conditions g and their Jacobian, for each row of `z`."""
        g, *rows = self._newton(self.model.bind(cases) | {self.conditions.z: z})
        return g, np.stack(rows, axis=1)

    def errors(self, stream: Cases, x: Floats) -> tuple[Floats, Floats]:
        """Per answer: the relative error in x, against Newton's method run to the end, and the residual |g|₂."""
        cases = self.instants(stream)
        size = self.model.size
        x = x[: count(cases)]
        z = np.hstack([np.nan_to_num(x), np.zeros((len(x), self.conditions.z.size - size))])
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                g, hessian = self.curvature(cases, z)
                sound = np.asarray(np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite(g).all(axis=1))
                sound[sound] = (np.linalg.eigvalsh(hessian[sound]) > 0).sum(axis=1) == size
                sound[sound] = np.linalg.det(hessian[sound]) != 0
                move = np.linalg.solve(hessian[sound], g[sound, :, None])[..., 0]
                z[sound] -= move
                if np.abs(move).max(initial=0.0) < _NEWTON_DONE:
                    break
            scale = np.maximum(1, np.abs(z[sound]).max(axis=1))
            sound[sound] = np.abs(move).max(axis=1, initial=0.0) < _NEWTON_SETTLED * scale
            residual = np.linalg.norm(self.curvature(cases, np.hstack([x, z[:, size:]]))[0], axis=1)
            error = np.where(sound, x_error(x, z[:, :size]), np.inf)
        return np.where(np.isnan(error), np.inf, error), residual

    def start(self, stream: Cases) -> tuple[Cases, Floats]:
        """The first sample, and z there."""
        first = {name: rows[:1] for name, rows in stream.items()} | {"t": np.zeros((1, 1))}
        x = Evaluator(self.model.start)(self.model.bind(first))[0]
        return first, np.hstack([x, np.zeros((1, self.conditions.z.size - self.model.size))])


@dataclass(frozen=True, eq=False)
class Tracker:
    """The Zhang network for a course, with its formula and its gain per sample."""

    course: MovingOptimum
    formula: Formula
    gain: float

    @staticmethod
    def of(course: MovingOptimum, solver: Solver) -> Tracker:
        if solver.network not in (None, "auto", "zhang"):
            raise OptigateError(f"{solver.network!r} solves one fixed problem, and this one has [time]; use 'zhang'")
        for option in set(solver.options) - {"unstable"}:
            raise unknown("option", option, ["unstable"])
        formula = read_formula(solver, "three-step", solver.step)
        return Tracker(course, formula, solver.step or formula.best_step or _UNSTABLE_GAIN)

    @cached_property
    def conditions(self) -> Conditions:
        """The optimality conditions, augmented until LDL' needs no pivoting at the start."""
        course = self.course
        size = course.model.size
        hessian = np.nan_to_num(course.curvature(*course.start(course.stream()))[1][0])
        inner = hessian[:size, :size]
        rows = hessian[size:, :size]
        scale = (np.abs(inner).max() or 1.0) / (np.abs(rows).max(initial=0.0) ** 2 or 1.0)
        for multiple in _AUGMENTATIONS:
            values = np.linalg.eigvalsh(inner + multiple * scale * rows.T @ rows)
            if values[0] > _DEFINITE * values[-1]:
                return Conditions.of(course.model, multiple * scale)
        return course.conditions

    @cached_property
    def step(self) -> Step:
        return zhang(self.course.model, self.conditions, self.formula, self.gain, self.course.time.sample)

    def run(self, stream: Cases) -> Runs:
        return FloatSolver(self.step).solve(stream, 1, 1.0, warm=True)

    def continuous(self, stream: Cases) -> Floats:
        """The continuous network's answers at the same instants."""
        course = self.course
        conditions = self.conditions
        sample = course.time.sample
        if any(np.ptp(rows, axis=0).any() for rows in stream.values()):
            raise OptigateError("the ode model needs time as 't'; sampled parameters have no values in between")
        first, start = course.start(stream)
        rate = Evaluator(
            -conditions.newton(self.gain / sample * conditions.g + conditions.drift({course.clock: lift(1.0)}))[0]
        )

        def derivative(t: float, z: Floats) -> Floats:
            bound: dict[Source, Floats] = course.model.bind(first) | {
                course.clock: np.array([t]),
                conditions.z: z,
            }
            return np.asarray(rate(bound)[0][0])

        times = sample * np.arange(1, count(stream) + 1)
        found = solve_ivp(derivative, (0, times[-1]), start[0], t_eval=times, method="DOP853", rtol=1e-9, atol=1e-11)
        x = np.full((len(times), course.model.size), np.nan)
        x[: len(found.t)] = np.reshape(found.y, (len(start[0]), -1)).T[:, : course.model.size]
        return x
