"""Time-varying problems in float64: the stream of samples, the tracker, and its errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from optigate.graph.algebra import clip, lift, substitute
from optigate.graph.calculus import gradient, push_forward
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Evaluator, Node, evaluate
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases, count, pick
from optigate.problem.presolve import tidy
from optigate.problem.problem import Problem
from optigate.problem.sampling import SPREAD, given_cases
from optigate.reference.flows.networks.base import no_kinks
from optigate.reference.flows.networks.held_bounds import HeldBounds
from optigate.reference.flows.networks.optimality import Conditions
from optigate.reference.flows.networks.zhang import Zhang
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.formulas import Formula
from optigate.reference.flows.simulate.step import Step
from optigate.reference.oracle.oracle import x_error
from optigate.support.arrays import Bools, Floats, power_of_two
from optigate.support.errors import OptigateError, unknown
from optigate.support.runs import Runs, Status

from .candidates import read_formula
from .sample_optima import SampleOptima

TICKS = " ticks"  # A column without entries, which gives a stream its length even if it has no parameters.
_AUGMENTATIONS = (0, 1, 8, 64)  # Multiples of the natural scale, tried in turn until the Hessian is definite.
_DEFINITE = 1e-6  # The least ratio of the Hessian's extreme eigenvalues that counts as definite.
_WELL_DEFINITE = 1e-3  # A ratio that is preferred, since it keeps the factors small.
_SURVEYED = 8  # Samples whose optima show the curvature along the way, for a problem with bounds.
_OFF_BOUND = 1e-6  # A variable this far from its bounds at an optimum is free.
_TRIALS = range(1, 5)  # Each costs a factorisation in every step.
_START_UP = 30  # Samples, after which the error of the start has died away at the default gain.
_EXCURSIONS = 8  # Streams, besides the user's, on which a core with bounds is sized.
_PIECES = 4  # Of each of them.
_FOLLOWED = 0.05  # An error above this shows a jump or a fold in the optimum's path, which no format is sized for.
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
        if objection := no_kinks(model):
            raise OptigateError(f"a time-varying problem runs on 'zhang', which {objection}")
        self.problem = problem
        # A row with one entry becomes a bound, which needs no multiplier and is never passed.
        self.model = model if model.rows.equal.all() else tidy(model)
        self.time = problem.time
        self.clock = model.time
        self.conditions = Conditions.of(self.model)
        self.optima = SampleOptima(self.model, self.conditions)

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

    def excursions(self, length: int) -> list[Cases]:
        """Seeded streams of `length` samples that wander over the declared ranges, and short pieces of them.

        The pieces add starts, which make the largest moves.
        """
        random = np.random.default_rng(0)
        turns = np.linspace(0, 2 * np.pi, length)[:, None]
        ranged = {name: declared for name, declared in self.problem.inputs.items() if declared.ranged}
        streams = []
        for _ in range(_EXCURSIONS if ranged else 0):
            stream = dict(pick(self.sizing_stream(), slice(length)))
            for name, declared in ranged.items():
                rates = random.uniform(0.5, 1.5, len(declared.low))
                wave = np.sin(rates * turns + random.uniform(0, 2 * np.pi, len(rates)))
                stream[name] = declared.low + (declared.high - declared.low) * (1 + wave) / 2
            starts = np.linspace(0, length, _PIECES + 2).astype(int)[1:-1]
            streams += [stream, *(pick(stream, slice(start, start + 2 * _START_UP)) for start in starts)]
        return streams

    def instants(self, stream: Cases) -> Cases:
        """The parameters and time that each answer is meant for. The last is unknown if parameters move."""
        moving = any(np.ptp(rows, axis=0).any() for rows in stream.values())
        following = np.arange(1, count(stream) + (not moving))
        later = {name: rows[np.minimum(following, len(rows) - 1)] for name, rows in stream.items()}
        return later | {"t": self.time.sample * following[:, None].astype(np.float64)}

    def errors(self, stream: Cases, x: Floats) -> tuple[Floats, Floats]:
        """Per answer: the relative error in x, against Newton's method run to the end, and the residual |g|₂."""
        cases = self.instants(stream)
        size = self.model.size
        x = x[: count(cases)]
        with np.errstate(all="ignore"):
            z, found = self.optima.near(cases, x)
            residual = self.optima.residuals(cases, np.hstack([x, z[:, size:]]))
            error = np.where(found, x_error(x, z[:, :size]), np.inf)
        return np.where(np.isnan(error), np.inf, error), residual

    def start(self, stream: Cases) -> tuple[Cases, Floats]:
        """The first sample, and z there."""
        first = {name: rows[:1] for name, rows in stream.items()} | {"t": np.zeros((1, 1))}
        return first, self.optima.with_multipliers(evaluate(self.model.start, self.model.bind(first)))

    @cached_property
    def curvatures(self) -> list[tuple[Floats, Bools]]:
        """The Jacobian of g with the variables that are free: at the start, and with bounds also at a few optima."""
        size = self.model.size
        everywhere = np.ones(size, dtype=bool)
        first, z = self.start(self.stream())
        found = [(np.nan_to_num(self.optima.linearised(first, z)[1][0]), everywhere)]
        if not self.conditions.bounded.any():
            return found
        instants = self.instants(self.sizing_stream())
        x = z[0, :size]
        for index in np.linspace(0, count(instants) - 1, _SURVEYED).astype(int):
            case = pick(instants, index)
            optimum = self.optima.local.solve(case, x)
            if optimum.status == Status.CONVERGED:
                x = optimum.x
                lower, upper, _ = self.optima.local.box(case)
                hessian = np.nan_to_num(self.optima.linearised(case, self.optima.with_multipliers(x[None]))[1][0])
                found += [(hessian, everywhere), (hessian, np.minimum(x - lower, upper - x) > _OFF_BOUND)]
        return found


@dataclass(frozen=True, eq=False)
class Tracker:
    """The Zhang network for a moving optimum, with its formula and its gain per sample.

    With bounds or inequalities, each sample revises the active ones by `trials` trial steps. None leaves
    their number to `trial_count`.
    """

    course: MovingOptimum
    formula: Formula
    gain: float
    trials: int | None = None

    @staticmethod
    def of(course: MovingOptimum, solver: Solver) -> Tracker:
        if solver.network not in (None, "auto", "zhang"):
            raise OptigateError(f"{solver.network!r} solves one fixed problem, and this one has [time]; use 'zhang'")
        for option in set(solver.options) - {"trials", "unstable"}:
            raise unknown("option", option, ["trials", "unstable"])
        trials = solver.options.get("trials")
        if trials is not None and (isinstance(trials, bool) or trials not in _TRIALS):
            raise OptigateError(f"the option trials must be a whole number from 1 to {_TRIALS[-1]}, found {trials!r}")
        formula = read_formula(solver, "three-step", solver.step)
        gain = solver.step or formula.best_step or _UNSTABLE_GAIN
        return Tracker(course, formula, gain, None if trials is None else int(trials))

    def settings(self) -> dict[str, Any]:
        """The formula, the gain, and the options that apply to this problem."""
        chosen = {"formula": self.formula.name, "step": self.gain}
        return chosen | {"trials": self.trial_count} if self.course.conditions.bounded.any() else chosen

    @cached_property
    def trial_count(self) -> int:
        """One, or two if there are rows; and more while each halves the worst error on the sizing stream."""
        conditions = self.course.conditions
        if self.trials or not conditions.bounded.any():
            return self.trials or 1
        stream = self.course.sizing_stream()

        @cache
        def worst_error(trials: int) -> float:
            errors, _ = self.course.errors(stream, replace(self, trials=trials).run(stream).x)
            return float(errors[min(_START_UP, len(errors) // 2) :].max(initial=0.0))

        trials = 2 if conditions.z.size > conditions.variables else 1
        while trials < _TRIALS[-1] and worst_error(trials + 1) < worst_error(trials) / 2:
            trials += 1
        return trials

    def _augmented(self, jacobian: Floats, augmentation: float) -> Floats:
        """The Hessian of the Lagrangian in x, with `augmentation` for the equalities."""
        size = self.course.model.size
        rows = jacobian[size:, :size][~self.course.conditions.bounded[size:]]
        return np.asarray(jacobian[:size, :size] + augmentation * rows.T @ rows)

    @cached_property
    def _augmentation(self) -> float:
        """The least that makes the Hessian definite wherever any does, so that LDL' needs no pivoting."""
        course = self.course
        size = course.model.size
        first, _ = course.curvatures[0]
        rows = first[size:, :size][~course.conditions.bounded[size:]]
        scale = (np.abs(first[:size, :size]).max() or 1.0) / (np.abs(rows).max(initial=0.0) ** 2 or 1.0)
        margins = (_DEFINITE, _WELL_DEFINITE) if course.conditions.bounded.any() else (_DEFINITE,)

        def definite_places(multiple: int) -> int:
            spectra = [
                np.linalg.eigvalsh(self._augmented(jacobian, multiple * scale)[np.ix_(free, free)])
                for jacobian, free in course.curvatures
                if free.any()
            ]
            return sum(values[0] > margin * values[-1] for values in spectra for margin in margins)

        return float(scale * max(_AUGMENTATIONS, key=definite_places))

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions.of(self.course.model, self._augmentation) if self._augmentation else self.course.conditions

    @cached_property
    def _usual_pivots(self) -> Floats:
        """For a variable its curvature, and for a row its squared length in units of equal curvature."""
        size = self.course.model.size
        jacobians = [jacobian for jacobian, _ in self.course.curvatures]
        diagonals = [np.abs(np.diagonal(self._augmented(jacobian, self._augmentation))) for jacobian in jacobians]
        curvature = np.median(diagonals, axis=0)
        if not curvature.any():
            raise OptigateError("the Hessian is singular, so there is no single minimum to track")
        curvature = np.where(curvature > 0, curvature, curvature.max())
        lengths = np.median([(jacobian[size:, :size] ** 2 / curvature).sum(axis=1) for jacobian in jacobians], axis=0)
        return power_of_two(np.concatenate([curvature, np.where(lengths > 0, lengths, 1.0)]))

    @cached_property
    def step(self) -> Step:
        network = Zhang(self.course.model, self.conditions, self.formula, self.gain, self.course.time.sample)
        if not self.conditions.bounded.any():
            return network.free_step()
        return network.bounded_step(HeldBounds(self.conditions, self._usual_pivots), self.trial_count)

    def run(self, stream: Cases) -> Runs:
        return FloatSolver(self.step).solve(stream, 1, 1.0, warm=True)

    def observe(self, step: Step, stream: Cases) -> dict[Node, Interval]:
        """The range of each node of `step`, a form of the tracker's own, over `stream`.

        One stream meets few of the sets of active bounds, and each set has its own pivots. So with bounds, the
        excursions count too, as far as float64 follows them.
        """
        solver = FloatSolver(step)
        ranges = solver.observe(stream, 1, 1.0, warm=True)
        for other in self.course.excursions(count(stream)) if self.conditions.bounded.any() else ():
            runs = self.run(other)
            errors, _ = self.course.errors(other, runs.x)
            lost = runs.status[: len(errors)] != Status.CONVERGED
            lost[_START_UP:] |= errors[_START_UP:] > _FOLLOWED
            followed = int(np.argmax(np.append(lost, True)))
            if followed > _START_UP:
                for node, (low, high) in solver.observe(pick(other, slice(followed)), 1, 1.0, warm=True).items():
                    ranges[node] = np.minimum(ranges[node][0], low), np.maximum(ranges[node][1], high)
        return ranges

    def continuous(self, stream: Cases) -> Floats:
        """The continuous network's answers at the same instants.

        Its state w is free, and z is the projection of w onto the bounds. What decays is Robinson's normal map,
        sense·g(z) + w - z, which is ±g where there are no bounds.
        """
        course = self.course
        conditions = self.conditions
        if any(np.ptp(rows, axis=0).any() for rows in stream.values()):
            raise OptigateError("the ode model needs time as 't'; sampled parameters have no values in between")
        w = conditions.z
        z = clip(w, conditions.lower, conditions.upper)
        error = conditions.sense * substitute(conditions.g, {w: z}) + (w - z)
        right = self.gain / course.time.sample * error + push_forward(error, course.clock, lift(1.0))
        system = Evaluator(right, *(gradient(error[index], w) for index in range(w.size)))
        first, start = course.start(stream)
        inputs = course.model.bind(first)

        def derivative(t: float, state: Floats) -> Floats:
            values = np.vstack(system(inputs | {course.clock: np.array([t]), w: state}))
            if not np.isfinite(values).all():
                return np.full(w.size, np.nan)
            return np.asarray(-np.linalg.lstsq(values[1:], values[0], rcond=None)[0])

        times = course.time.sample * np.arange(1, count(stream) + 1)
        found = solve_ivp(derivative, (0, times[-1]), start[0], t_eval=times, method="DOP853", rtol=1e-9, atol=1e-11)
        path = np.full((len(times), w.size), np.nan)
        path[: len(found.t)] = np.reshape(found.y, (w.size, -1)).T
        return evaluate(z, inputs | {course.clock: times[:, None], w: path})[:, : course.model.size]
