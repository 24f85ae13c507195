"""The true optimum of each case, from solvers that share nothing with the networks, and errors against it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from optigate.graph.algebra import as_linear
from optigate.problem.closed_loop import close_loop, start_of, with_samples_of
from optigate.problem.declarations import Input
from optigate.problem.model import Cases, Model, count, pick
from optigate.problem.problem import Problem
from optigate.problem.sampling import design_cases
from optigate.support.arrays import Floats, Ints
from optigate.support.progress import counted
from optigate.support.runs import Runs, Status

from .optimiser import Optimiser
from .optimum import Optima, Optimum
from .tolerance import ErrorMeasure, output_scales

_SAME = 1e-6  # Two local optima this close, by the error measure, are one.
_NEARBY = 10  # Radii. An optimum that Newton's method finds this near to an answer is the one that it was after.
_KEPT_BATCHES = 8
_KEPT_CASES = 20_000
_FEWEST_DRAWS = 4
_MOST_DRAWS = 256
# A design's draws times the problem's size. A QP's optimum is ten times as quick to find as any other.
_QP_DRAW_EFFORT = 40_000
_NONLINEAR_DRAW_EFFORT = 4000

_Kept = TypeVar("_Kept")


class Oracle:
    """Judges answers, which hold the outputs alone, against optima, which hold all of x.

    A problem that is not convex may have several local optima; each case keeps those found so far. Made from a model
    alone, the oracle measures an answer as one output with a scale of 1.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._optimiser = Optimiser(model)
        self.convex_quadratic = self._optimiser.convex_quadratic
        self.convex_conic = self._optimiser.convex_conic
        self._indices = as_linear(model.answer).columns
        self._whole = len(self._indices) == model.size
        self._first: dict[bytes, Optimum] = {}
        self._others: dict[bytes, list[Optimum]] = {}
        self._batches: dict[bytes, Optima] = {}
        self._last_judged: dict[bytes, Optima] = {}

    @cached_property
    def error_measure(self) -> ErrorMeasure:
        return ErrorMeasure.as_one(len(self._indices))

    @property
    def quick(self) -> bool:
        """Whether `solve_all` takes only some tens of microseconds a case."""
        return self._optimiser.batched

    @property
    def descends(self) -> bool:
        """Whether each optimum takes a descent of its own, which is a thousand times as slow."""
        return self._optimiser.descends

    def outputs_of(self, x: Floats) -> Floats:
        return x[..., self._indices]

    def completed(self, answers: Floats, x: Floats) -> Floats:
        """Each answer as a whole point, with the entries that are no outputs taken from `x`."""
        points = np.array(np.broadcast_to(x, (*answers.shape[:-1], self.model.size)))
        points[..., self._indices] = answers[..., : len(self._indices)]
        return points

    def _alone(self, case: Cases) -> Optimum:
        """The optimum by the slower solvers. It is unique if its outputs are."""
        if (key := _key(case)) not in self._first:
            found = self._optimiser.solve_alone(case)
            if found.face is not None and not found.face[self._indices].any():
                found = replace(found, unique=True, face=None)
            _keep(self._first, key, found, _KEPT_CASES)
        return self._first[key]

    def solve_all(self, cases: Cases) -> Optima:
        """The optimum of each case; for a nonconvex problem, the one that descent from the start reaches."""
        if (key := _key(cases)) not in self._batches:
            optima = self._optimiser.solve_batch(cases)
            for index in counted(np.flatnonzero(optima.status == Status.DIVERGED).tolist(), "reference solves"):
                optima.put(index, self._alone(pick(cases, index)))
            _keep(self._batches, key, optima, _KEPT_BATCHES)
        return self._batches[key]

    def optima(self, cases: Cases) -> list[Optimum]:
        """As `solve_all`, with all that is known of each."""
        keys = [_key(pick(cases, index)) for index in range(count(cases))]
        known = [self._first.get(key) for key in keys]  # There may be more cases than are kept.
        if not all(known):
            batch = self._optimiser.solve_batch(cases)
            for index in np.flatnonzero(batch.status != Status.DIVERGED).tolist():
                known[index] = settled = Optimum(Status(batch.status[index]), batch.x[index])
                _keep(self._first, keys[index], settled, _KEPT_CASES)
        indices = counted(range(len(keys)), "reference solves")
        return [known[index] or self._alone(pick(cases, index)) for index in indices]

    def optimum(self, case: Cases) -> Optimum:
        return self._first.get(_key(case)) or self.optima(case)[0]

    def run(self, case: Cases) -> Runs:
        """The optimum of one case, as a solver would answer it."""
        optimum = self.optimum(case)
        answer = self.outputs_of(optimum.x) if optimum.found else np.full(len(self._indices), np.nan)
        return Runs(answer[None], np.array([optimum.status]), np.zeros(1, dtype=np.int64))

    @property
    def several_optima(self) -> bool:
        """Whether any case so far has shown more than one local optimum."""
        return any(self._others.values())

    def _distance(self, answer: Floats, optimum: Optimum) -> float:
        return float(self.error_measure.errors(answer, self.outputs_of(optimum.x))) if optimum.found else np.inf

    def nearest(self, case: Cases, answer: Floats, radius: float) -> Optimum:
        """The optimum that `answer` should be judged against; one within the relative `radius` ends the search."""
        first = self.optimum(case)
        if not np.isfinite(answer).all():
            return first
        if first.found and not first.unique and not self._whole:  # Then its objective and violation are unknown.
            weights = self.completed(1 / self.error_measure.allowed(self.outputs_of(first.x)), np.zeros(1))
            return self._optimiser.nearest_on_face(case, first, self.completed(answer, first.x), weights)
        if not first.local:
            return first
        others = self._others.setdefault(_key(case), [])
        if min(self._distance(answer, known) for known in (first, *others)) > radius:
            start = self.completed(answer, first.x)
            new = self._optimiser.polish(case, start)
            if self._distance(answer, new) > _NEARBY * radius:
                new = self._optimiser.solve_from(case, start)
            if new.found and all(self._distance(self.outputs_of(new.x), old) > _SAME for old in (first, *others)):
                others.append(new)
        return min((first, *others), key=lambda known: self._distance(answer, known))

    def errors(self, case: Cases, answers: Floats, optimum: Optimum, *, strict: bool = False) -> Floats:
        """What the tolerance bounds, for each row of `answers`.

        That is the relative error of the outputs. Where the optimum is not unique, the relative objective error and
        the violation stand in for that of the outputs that can move. With `strict`, they count in any case.
        """
        if not optimum.found:
            return np.full(len(answers), np.inf)
        measure = self.error_measure
        wanted = self.outputs_of(optimum.x)
        if not optimum.unique:
            moving = np.ones_like(wanted) if optimum.face is None else np.abs(optimum.face[self._indices]).sum(axis=1)
            loose = measure.largest(moving) > 0
            error = measure.errors(np.where(loose, wanted, measure.judged(answers)), wanted)
        else:
            error = measure.errors(answers, wanted)
        if (strict and self._whole) or not optimum.unique:
            objective, violation = self.model.measure(case, np.vstack([optimum.x, self.completed(answers, optimum.x)]))
            with np.errstate(invalid="ignore"):
                gap = np.abs(objective[1:] - objective[0]) / max(1.0, abs(objective[0]))
            error = np.maximum(error, np.maximum(gap, violation[1:]))
        return np.where(np.isnan(error), np.inf, error)

    def _references(self, cases: Cases) -> Optima:
        """The optima that the last answers to these cases were judged against, as far as they are cheap to have."""
        if (key := _key(cases)) not in self._last_judged:
            _keep(self._last_judged, key, self._optimiser.solve_batch(cases), _KEPT_BATCHES)
        return self._last_judged[key]

    def _beside(self, case: Cases, answer: Floats, radius: float) -> Optimum:
        """As `nearest`, but a right answer to a new nonlinear case spares the descent from the start."""
        if self._whole and self._optimiser.descends and _key(case) not in self._first and np.isfinite(answer).all():
            polished = self._optimiser.polish(case, self.completed(answer, np.zeros(1)))
            if self._distance(answer, polished) <= _NEARBY * radius:
                return polished
        return self.nearest(case, answer, radius)

    def _judge(self, cases: Cases, answers: Floats, radius: float, strict: bool, errors: Floats) -> Iterator[float]:
        """Fill in `errors`, all at once where that can be done. Yields the worst of those, and then each other one."""
        known = self._references(cases)
        errors[:] = self.error_measure.errors(answers, self.outputs_of(known.x))
        doubtful = (known.status == Status.DIVERGED) | ~known.unique | (known.local & (errors > radius)) | strict
        yield float(errors[~doubtful].max(initial=0.0))
        for index in counted(np.flatnonzero(doubtful).tolist(), "reference solves"):
            case = pick(cases, index)
            optimum = self._beside(case, answers[index], radius)
            known.put(index, optimum if self._whole else self.optimum(case))
            errors[index] = self.errors(case, answers[[index]], optimum, strict=strict)[0]
            yield float(errors[index])

    def answer_errors(self, cases: Cases, answers: Floats, tolerance: float, *, strict: bool = False) -> Floats:
        """The error of each case's answer. It is infinite for a case that has no optimum, or no reliable one."""
        errors = np.zeros(len(answers))
        for _ in self._judge(cases, answers, tolerance, strict, errors):
            pass
        return errors

    def all_within(self, cases: Cases, answers: Floats, bound: float, *, strict: bool = False) -> bool:
        """Whether every answer is within `bound`. It stops at the first that is not."""
        return all(error <= bound for error in self._judge(cases, answers, bound, strict, np.zeros(len(answers))))

    def judged_against(self, cases: Cases) -> Floats:
        """The outputs of the optimum that each case's last answer was judged against."""
        return self.outputs_of(self._references(cases).x)

    def statuses(self, cases: Cases) -> Ints:
        """The status of the optimum that each case's last answer was judged against."""
        return self._references(cases).status


class DesignOracle(Oracle):
    """The oracle of a problem, with a tolerance for each output. Without `scales`, it finds them when first needed."""

    def __init__(self, problem: Problem, scales: Mapping[str, float] | None = None) -> None:
        super().__init__(problem.model)
        self._problem = problem
        self._given_scales = scales

    def run(self, case: Cases) -> Runs:
        """A loop cannot read the multipliers, so they are left at zero."""
        found = super().run(case)
        return replace(found, x=np.pad(found.x, ((0, 0), (0, len(self._problem.output_indices) - found.x.shape[1]))))

    @cached_property
    def inputs(self) -> Mapping[str, Input]:
        """The parameters to draw cases from. A loop's course under exact optima is among their samples."""
        plant = self._problem.plant
        declared = self._problem.inputs
        if plant is None:
            return declared
        controller = self._problem.supervision.around(self.run)
        course = close_loop(plant, start_of(plant, declared), controller, "samples of the exact loop")
        return with_samples_of(course, declared)

    @cached_property
    def design_cases(self) -> Cases:
        return typical_cases(self._problem, self)

    @cached_property
    def scales(self) -> Mapping[str, float]:
        def optima() -> Floats:
            found = self.solve_all(self.design_cases)
            return found.x[found.found]

        return self._given_scales or output_scales(self._problem, optima)

    @cached_property
    def error_measure(self) -> ErrorMeasure:
        return ErrorMeasure.of(self._problem, self.scales)


def typical_cases(problem: Problem, oracle: Oracle) -> Cases:
    """The cases that a design is tuned and sized on: the samples, and as many seeded draws as a fixed effort allows."""
    one_solve = oracle.convex_quadratic or oracle.convex_conic or oracle.quick
    effort = _QP_DRAW_EFFORT if one_solve else _NONLINEAR_DRAW_EFFORT
    draws = effort // (problem.model.size + len(problem.model.rows))
    inputs = oracle.inputs if isinstance(oracle, DesignOracle) else problem.inputs
    return design_cases(inputs, max(_FEWEST_DRAWS, min(_MOST_DRAWS, draws)))


def _key(cases: Cases) -> bytes:
    return b"".join(cases[name].tobytes() for name in sorted(cases))


def _keep(cache: dict[bytes, _Kept], key: bytes, value: _Kept, most: int) -> None:
    """Add to a cache, from which the oldest entry goes when it is full."""
    if len(cache) >= most:
        del cache[next(iter(cache))]
    cache[key] = value


def x_error(x: Floats, optimum: Floats) -> Floats:
    """max|x - x*| / max(1, max|x*|), along the last axis."""
    return np.asarray(np.abs(x - optimum).max(axis=-1) / np.maximum(1.0, np.abs(optimum).max(axis=-1)))
