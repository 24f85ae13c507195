"""Time-varying problems in float64: the stream of samples, the tracker, and its errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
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
from optigate.problem.declarations import Solver, Time
from optigate.problem.model import Cases, count, pick
from optigate.problem.presolve import tidy
from optigate.problem.problem import Problem
from optigate.problem.sampling import SPREAD, given_cases
from optigate.reference.flows.networks.base import no_kinks
from optigate.reference.flows.networks.equations import Equations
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
from .sample_roots import solutions_of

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
_LOST_FOR = 5  # Samples in a row without a solution near the answer. Fewer are a jump that the tracker gets over.
_FEWEST_SAMPLES = 20  # Of a stream at another gap.
_MOST_SAMPLES = 200_000
_UNSTABLE_GAIN = 0.1  # For a formula that has no stable gain, and is only being studied.
_OPTIONS = ("trials", "inverse", "unstable")
_INVERSES = ("products", "factors")
_AS_GOOD = 2.0  # Products may lag this many times as far as factors.


def steady(values: Floats) -> Floats:
    """The second half of a run, by which the start must have died away."""
    return values[len(values) // 2 :]


def is_sampled(stream: Cases) -> bool:
    """Whether any parameter moves."""
    return any(np.ptp(rows, axis=0).any() for rows in stream.values())


class MovingOptimum:
    """The moving optimum of a problem, and how far a stream of answers is from it.

    Answer k follows sample k and predicts the optimum at sample k + 1.
    """

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        if problem.time is None or model.time is None:
            raise ValueError("the problem has no time")
        if objection := no_kinks(model):
            raise OptigateError(f"a tracker {objection}")
        self.problem = problem
        # A row with one entry becomes a bound, which needs no multiplier and is never passed.
        self.model = model if model.rows.equal.all() else tidy(model)
        self.time = problem.time
        self.clock = model.time
        self.optima = solutions_of(self.model)
        self.conditions = self.optima.conditions

    def stream(self, given: Mapping[str, Any] | None = None) -> Cases:
        """One row per sample. Parameters without samples are held until `stop`. A stream stays as it is."""
        if given and TICKS in given:
            return dict(given)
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

    def resampled(self, stream: Cases, gap: float) -> tuple[Problem, Cases]:
        """The problem and the stream at another sampling gap. It starts on the optimum, as a short run must."""
        factor = gap / self.time.sample
        if is_sampled(stream) and not (factor > 0.5 and abs(factor - round(factor)) < 1e-6):
            raise OptigateError(
                f"{gap:g} is no whole multiple of {self.time.sample:g}, the gap of the sampled parameters"
            )
        length = round(min(count(stream) / factor, 2 * _MOST_SAMPLES))
        if not _FEWEST_SAMPLES <= length <= _MOST_SAMPLES:
            raise OptigateError(f"a gap must give {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,} samples, and {gap:g} does not")
        rows = pick(stream, np.minimum(np.round(np.arange(length) * factor).astype(int), count(stream) - 1))
        problem = self.problem
        variables = problem.variables
        first, start = self.start(stream)
        with np.errstate(all="ignore"):
            z, found = self.optima.near(first, start[:, : self.model.size])
        if found[0]:
            starts = {whole.name: z[0, whole.indices].reshape(whole.shape) for whole in problem.whole_variables}
            variables = {name: replace(variable, start=starts[name]) for name, variable in variables.items()}
        parameters = {name: replace(declared, samples=rows[name]) for name, declared in problem.parameters.items()}
        return problem.replace(
            variables=variables, parameters=parameters, time=Time(sample=gap, stop=gap * length)
        ), rows

    def instants(self, stream: Cases) -> Cases:
        """The parameters and time that each answer is meant for. The last is unknown if parameters move."""
        following = np.arange(1, count(stream) + (not is_sampled(stream)))
        later = {name: rows[np.minimum(following, len(rows) - 1)] for name, rows in stream.items()}
        return later | {"t": self.time.sample * following[:, None].astype(np.float64)}

    def errors(self, stream: Cases, x: Floats) -> tuple[Floats, Floats]:
        """Per answer: the relative error in x, against Newton's method run to the end, and the residual |g|₂."""
        cases = self.instants(stream)
        errors, residuals, z = self.errors_at(cases, x[: count(cases)])
        return np.where(np.cumsum(self.optima.singular(cases, z)) > 0, np.inf, errors), residuals

    def errors_at(self, instants: Cases, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The same for any instants, and the z of each one's optimum. Without an optimum the error is infinite."""
        size = self.model.size
        with np.errstate(all="ignore"):
            z, found = self.optima.near(instants, x)
            residuals = self.optima.residuals(instants, np.hstack([x, z[:, size:]]))
            errors = np.where(found, x_error(x, z[:, :size]), np.inf)
        return np.where(np.isnan(errors), np.inf, errors), residuals, z

    def loss(self, stream: Cases, x: Floats) -> str | None:
        """Why and when the path that the answers `x` follow comes to an end, if it does."""
        cases = self.instants(stream)
        errors, _, z = self.errors_at(cases, x[: count(cases)])
        times = cases["t"][:, 0]
        if (singular := self.optima.singular(cases, z)).any():
            return "the equations are singular " + ("at the start" if singular[0] else f"at t = {times[singular][0]:g}")
        missing = np.isinf(errors) & (np.cumsum(errors < _FOLLOWED) > 0) & np.isfinite(x[: len(errors)]).all(axis=1)
        missing &= np.convolve(missing, np.ones(_LOST_FOR))[_LOST_FOR - 1 :] == _LOST_FOR
        if missing.any():
            return f"the path is lost at t = {times[missing][0]:g}, where no solution lies near it"
        return None

    def check_continuous(self, stream: Cases) -> None:
        if is_sampled(stream):
            raise OptigateError("the ode model needs time as 't'; sampled parameters have no values in between")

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


class Tracker(ABC):
    """A network that takes one step for each sample of a moving optimum."""

    moving: MovingOptimum

    @property
    def course(self) -> MovingOptimum:
        return self.moving

    @cached_property
    @abstractmethod
    def step(self) -> Step: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The formula, the step, and the options that apply to this problem."""

    @abstractmethod
    def continuous(self, stream: Cases) -> Floats:
        """The continuous network's answers at the same instants."""

    def run(self, stream: Cases) -> Runs:
        return FloatSolver(self.step).solve(stream, 1, 1.0, warm=True)

    def observe(self, step: Step, stream: Cases) -> dict[Node, Interval]:
        """The range of each node of `step`, a form of the tracker's own, over `stream`.

        One stream meets few of the sets of active bounds, and each set has its own pivots. So with bounds, the
        excursions count too, as far as float64 follows them.
        """
        solver = FloatSolver(step)
        ranges = solver.observe(stream, 1, 1.0, warm=True)
        for other in self.moving.excursions(count(stream)) if self.moving.conditions.bounded.any() else ():
            runs = self.run(other)
            errors, _ = self.moving.errors(other, runs.x)
            lost = runs.status[: len(errors)] != Status.CONVERGED
            lost[_START_UP:] |= errors[_START_UP:] > _FOLLOWED
            followed = int(np.argmax(np.append(lost, True)))
            if followed > _START_UP:
                for node, (low, high) in solver.observe(pick(other, slice(followed)), 1, 1.0, warm=True).items():
                    ranges[node] = np.minimum(ranges[node][0], low), np.maximum(ranges[node][1], high)
        return ranges


@dataclass(frozen=True, eq=False)
class ZhangTracker(Tracker):
    """The Zhang network for a moving optimum, with its formula and its gain per sample.

    With bounds or inequalities, each sample revises the active ones by `trials` trial steps. None leaves
    their number to `trial_count`. A matrix's `inverse` is followed by "products" alone, or by its "factors".
    """

    moving: MovingOptimum
    formula: Formula
    gain: float
    trials: int | None = None
    inverse: str | None = None

    @staticmethod
    def of(moving: MovingOptimum, solver: Solver) -> ZhangTracker:
        for option in set(solver.options) - set(_OPTIONS):
            raise unknown("option", option, _OPTIONS)
        inverse = solver.options.get("inverse")
        inverse = None if inverse is None else str(inverse)
        if inverse not in (None, *_INVERSES):
            raise unknown("inverse", inverse, _INVERSES)
        if inverse == "products" and not _as_inverse(moving):
            raise OptigateError("inverse=products needs the equation A @ X == I, with a square A that varies")
        trials = solver.options.get("trials")
        if trials is not None and (isinstance(trials, bool) or trials not in _TRIALS):
            raise OptigateError(f"the option trials must be a whole number from 1 to {_TRIALS[-1]}, found {trials!r}")
        formula = read_formula(solver, "three-step", solver.step)
        gain = solver.step or formula.best_step or _UNSTABLE_GAIN
        return ZhangTracker(moving, formula, gain, None if trials is None else int(trials), inverse)

    def settings(self) -> dict[str, Any]:
        chosen = {"formula": self.formula.name, "step": self.gain}
        if _as_inverse(self.moving):
            return chosen | {"inverse": self.way_to_invert}
        return chosen | {"trials": self.trial_count} if self.moving.conditions.bounded.any() else chosen

    def _worst_error(self) -> float:
        """On the sizing stream, once the start has died away."""
        stream = self.moving.sizing_stream()
        errors, _ = self.moving.errors(stream, self.run(stream).x)
        followed = errors[min(_START_UP, len(errors) // 2) :]
        return float(followed.max(initial=0.0))

    @cached_property
    def way_to_invert(self) -> str:
        """By products, which need no division, unless they start too slowly or lose the inverse."""
        if self.inverse:
            return self.inverse
        stream = self.moving.sizing_stream()
        runs = (replace(self, inverse=way).run(stream) for way in _INVERSES)
        products, factors = (steady(self.moving.errors(stream, run.x)[0]).max() for run in runs)
        return "products" if products < _AS_GOOD * factors else "factors"

    @cached_property
    def trial_count(self) -> int:
        """One, or two if there are rows; and more while each halves the worst error on the sizing stream."""
        conditions = self.moving.conditions
        if self.trials or not conditions.bounded.any():
            return self.trials or 1
        worst_error = cache(lambda trials: replace(self, trials=trials)._worst_error())
        trials = 2 if conditions.z.size > conditions.variables else 1
        while trials < _TRIALS[-1] and worst_error(trials + 1) < worst_error(trials) / 2:
            trials += 1
        return trials

    def _augmented(self, jacobian: Floats, augmentation: float) -> Floats:
        """The Hessian of the Lagrangian in x, with `augmentation` for the equalities."""
        size = self.moving.model.size
        rows = jacobian[size:, :size][~self.moving.conditions.bounded[size:]]
        return np.asarray(jacobian[:size, :size] + augmentation * rows.T @ rows)

    @cached_property
    def _augmentation(self) -> float:
        """The least that makes the Hessian definite wherever any does, so that LDL' needs no pivoting."""
        moving = self.moving
        size = moving.model.size
        first, _ = moving.curvatures[0]
        rows = first[size:, :size][~moving.conditions.bounded[size:]]
        scale = (np.abs(first[:size, :size]).max() or 1.0) / (np.abs(rows).max(initial=0.0) ** 2 or 1.0)
        margins = (_DEFINITE, _WELL_DEFINITE) if moving.conditions.bounded.any() else (_DEFINITE,)

        def definite_places(multiple: int) -> int:
            spectra = [
                np.linalg.eigvalsh(self._augmented(jacobian, multiple * scale)[np.ix_(free, free)])
                for jacobian, free in moving.curvatures
                if free.any()
            ]
            return sum(values[0] > margin * values[-1] for values in spectra for margin in margins)

        return float(scale * max(_AUGMENTATIONS, key=definite_places))

    @cached_property
    def conditions(self) -> Conditions:
        if isinstance(self.moving.conditions, Equations):
            inverse = _as_inverse(self.moving)
            return inverse if inverse and self.way_to_invert == "products" else self.moving.conditions
        return Conditions.of(self.moving.model, self._augmentation) if self._augmentation else self.moving.conditions

    @cached_property
    def _usual_pivots(self) -> Floats:
        """For a variable its curvature, and for a row its squared length in units of equal curvature."""
        size = self.moving.model.size
        jacobians = [jacobian for jacobian, _ in self.moving.curvatures]
        diagonals = [np.abs(np.diagonal(self._augmented(jacobian, self._augmentation))) for jacobian in jacobians]
        curvature = np.median(diagonals, axis=0)
        if not curvature.any():
            raise OptigateError("the Hessian is singular, so there is no single minimum to track")
        curvature = np.where(curvature > 0, curvature, curvature.max())
        lengths = np.median([(jacobian[size:, :size] ** 2 / curvature).sum(axis=1) for jacobian in jacobians], axis=0)
        return power_of_two(np.concatenate([curvature, np.where(lengths > 0, lengths, 1.0)]))

    @cached_property
    def step(self) -> Step:
        network = Zhang(self.moving.model, self.conditions, self.formula, self.gain, self.moving.time.sample)
        if not self.conditions.bounded.any():
            return network.free_step()
        return network.bounded_step(HeldBounds(self.conditions, self._usual_pivots), self.trial_count)

    def continuous(self, stream: Cases) -> Floats:
        """With bounds its state w is free, and z is the projection of w onto them. What decays is then Robinson's
        normal map, sense·g(z) + w - z.
        """
        moving = self.moving
        moving.check_continuous(stream)
        conditions = self.conditions
        w = conditions.z
        z = clip(w, conditions.lower, conditions.upper)
        error = (
            conditions.sense * substitute(conditions.g, {w: z}) + (w - z) if conditions.bounded.any() else conditions.g
        )
        right = self.gain / moving.time.sample * error + push_forward(error, moving.clock, lift(1.0))
        system = Evaluator(right, *(gradient(error[index], w) for index in range(error.size)))
        first, start = moving.start(stream)
        inputs = moving.model.bind(first)

        def derivative(t: float, state: Floats) -> Floats:
            values = np.vstack(system(inputs | {moving.clock: np.array([t]), w: state}))
            if not np.isfinite(values).all():
                return np.full(w.size, np.nan)
            return np.asarray(-np.linalg.lstsq(values[1:], values[0], rcond=None)[0])

        times = moving.time.sample * np.arange(1, count(stream) + 1)
        found = solve_ivp(derivative, (0, times[-1]), start[0], t_eval=times, method="DOP853", rtol=1e-9, atol=1e-11)
        path = np.full((len(times), w.size), np.nan)
        path[: len(found.t)] = np.reshape(found.y, (w.size, -1)).T
        return evaluate(z, inputs | {moving.clock: times[:, None], w: path})[:, : moving.model.size]


def _as_inverse(moving: MovingOptimum) -> Conditions | None:
    return moving.conditions.as_inverse if isinstance(moving.conditions, Equations) else None
