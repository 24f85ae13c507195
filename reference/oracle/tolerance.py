"""What the tolerance bounds: for each output v, max|v - v*| / max(scale, max|v*|)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from optigate.problem.problem import Problem
from optigate.support.arrays import Bools, Floats, Ints

from .units import bound_sizes

# An optimum is zero but for round-off if it stays under this share of its bound, or else of the other variables.
_ZERO_OF_BOUND = 1e-7
_ZERO_OF_OTHERS = 1e-9
_LEAST_OTHERS = 1e-3  # Stands in for the other variables where they are all zero too.


@dataclass(frozen=True, eq=False)
class ErrorMeasure:
    """The outputs lie end to end in an answer. Each has its size, and its scale.

    Arguments are answers along their last axis, and broadcast along the others.
    """

    sizes: Ints
    scales: Floats

    @staticmethod
    def of(problem: Problem, scales: Mapping[str, float]) -> ErrorMeasure:
        ports = problem.variable_ports
        return ErrorMeasure(np.array([port.size for port in ports]), np.array([scales[port.name] for port in ports]))

    @staticmethod
    def as_one(size: int) -> ErrorMeasure:
        """All entries as one output with a scale of 1. Cores that were stored without scales were built to this."""
        return ErrorMeasure(np.array([size]), np.ones(1))

    def largest(self, values: Floats | Bools) -> Floats:
        """For each entry, the largest magnitude in its output."""
        peaks = np.maximum.reduceat(np.abs(values), np.cumsum(self.sizes) - self.sizes, axis=-1)
        return np.repeat(peaks, self.sizes, axis=-1).astype(np.float64, copy=False)

    def judged(self, answers: Floats) -> Floats:
        """Without the multipliers, which come last. They need not be unique, so the tolerance does not bound them."""
        return answers[..., : self.sizes.sum()]

    def allowed(self, optimum: Floats) -> Floats:
        """For each entry, the size that its error is relative to."""
        return np.maximum(np.repeat(self.scales, self.sizes), self.largest(self.judged(optimum)))

    def errors(self, answers: Floats, optimum: Floats) -> Floats:
        """The worst relative error of each answer. It is infinite where either side is not a number."""
        with np.errstate(all="ignore"):
            errors = (np.abs(self.judged(answers) - self.judged(optimum)) / self.allowed(optimum)).max(axis=-1)
        return np.where(np.isnan(errors), np.inf, errors)


class _Sizes:
    """How large the parts of x are, by their bounds and by `optima`, which has a row for each case."""

    def __init__(self, problem: Problem, optima: Floats) -> None:
        self._bounds = bound_sizes(problem.model)
        self._peaks = np.abs(optima).max(axis=0, initial=0.0)

    def bound(self, entries: Ints) -> float:
        """The largest bound of the entries that have both; zero if none has."""
        sizes = self._bounds[entries]
        return float(sizes[np.isfinite(sizes)].max(initial=0.0))

    def peak(self, entries: Ints) -> float:
        """The largest optimum; zero if it is only round-off."""
        if bound := self.bound(entries):
            round_off = _ZERO_OF_BOUND * min(bound, 1.0)
        else:
            round_off = _ZERO_OF_OTHERS * max(self._peaks.max(), _LEAST_OTHERS)
        peak = float(self._peaks[entries].max())
        return peak if peak > round_off else 0.0


def variable_sizes(problem: Problem, optima: Floats) -> Floats:
    """For each entry of x, its variable's largest optimum or, where that is zero, its bound if that is under 1."""
    known = _Sizes(problem, optima)
    sizes = np.ones(problem.model.size)
    for variable in problem.whole_variables:
        sizes[variable.indices] = known.peak(variable.indices) or min(known.bound(variable.indices) or 1.0, 1.0)
    return sizes


def output_scales(problem: Problem, optima: Callable[[], Floats]) -> dict[str, float]:
    """Each output's `scale`: as declared, or the least of 1, its largest bound and its largest optimum.

    `optima` gives x for the design's cases. It is called only if a problem with parameters leaves a scale open.
    """
    declared = {port.name: problem.variables[port.variable].scale for port in problem.variable_ports}
    wanted = problem.inputs and None in declared.values()
    known = _Sizes(problem, optima() if wanted else np.zeros((0, problem.model.size)))
    whole = {variable.name: variable.indices for variable in problem.whole_variables}
    scales = {}
    for port in problem.variable_ports:
        peak = known.peak(port.indices) or known.peak(whole[port.variable])
        scales[port.name] = float(declared[port.name] or min(1.0, known.bound(port.indices) or 1.0, peak or 1.0))
    return scales
