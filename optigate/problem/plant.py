"""The plant around a solver: a problem's `[loop]`, checked and ready to step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optigate.graph.nodes import Evaluator, Node, Source, evaluate
from optigate.support import limits
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError, located, unknown

from .answer_scope import AnswerScope, entries_used
from .declarations import Input, Loop, fitted, is_whole, positive
from .model import Cases
from .outputs import Output
from .tensor import Tensor

_SAMPLE = Source("state", "k", 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """Takes the parameters from one sample to the next.

    `following` has the next value of each parameter that moves, and `noise` the standard deviation that is added to
    it. `plots` has the curves of each plot. All may depend on `answer`, which is the core's outputs end to end.
    """

    samples: int
    answer: Source
    following: Mapping[str, Node]
    start: Cases
    noise: Mapping[str, Floats]
    seed: int
    period: float | None
    plots: Mapping[str, Mapping[str, Node]]

    @staticmethod
    def of(
        loop: Loop,
        inputs: Mapping[str, Input],
        scope: Mapping[str, Tensor],
        variables: Sequence[Output],
        output_indices: Ints,
    ) -> Plant:
        """`scope` has the constants and parameters. `output_indices` are the answer's places among the `variables`."""
        if not isinstance(loop, Loop):
            raise OptigateError(f"expected a Loop, found {type(loop).__name__}")
        if not is_whole(loop.seed) or loop.seed < 0:
            raise OptigateError(f"seed must be a whole number from 0, found {loop.seed!r}")
        names = AnswerScope({"k": Tensor((), _SAMPLE), **scope}, variables, output_indices)
        following = _following(loop.next, inputs, names)
        return Plant(
            samples=_length(loop.samples),
            answer=names.answer,
            following=following,
            start=_start(loop.start, inputs),
            noise=_noise(loop.noise, inputs, following),
            seed=int(loop.seed),
            period=None if loop.period is None else positive(loop.period, "period"),
            plots=_plots(loop.plots, names),
        )

    def lasting(self, samples: int) -> Plant:
        """The same plant in a loop of another length."""
        return replace(self, samples=_length(samples))

    @property
    def moving(self) -> tuple[str, ...]:
        """The parameters that have a next value."""
        return tuple(self.following)

    @property
    def answer_size(self) -> int:
        return self.answer.size

    @cached_property
    def applied(self) -> Ints:
        """The plant's inputs: the places in the answer of the entries that the next values depend on."""
        return entries_used(list(self.following.values()), self.answer)

    @cached_property
    def _next(self) -> Evaluator:
        return Evaluator(*self.following.values())

    def _sources(self, cases: Cases, answers: Floats, samples: ArrayLike) -> dict[Source, Floats]:
        sources = {Source("parameter", name, rows.shape[1]): rows for name, rows in cases.items()}
        return sources | {self.answer: answers, _SAMPLE: np.reshape(samples, (-1, 1)).astype(np.float64)}

    def advance(self, cases: Cases, answers: Floats, sample: int) -> Cases:
        """The cases that follow when the solver gives `answers` at the sample of this number.

        Each row is a loop of its own. Its noise depends only on the seed, the sample, the parameter and the row.
        """
        moved = dict(zip(self.moving, self._next(self._sources(cases, answers, sample)), strict=True))
        for place, (name, deviation) in enumerate(self.noise.items()):
            moved[name] += deviation * np.random.default_rng([self.seed, sample, place]).normal(size=moved[name].shape)
        return {**cases, **moved}

    def curves(self, cases: Cases, answers: Floats) -> dict[str, dict[str, Floats]]:
        """The values in each plot, along a loop with one row for each sample."""
        sources = self._sources(cases, answers, np.arange(len(answers)))
        return {
            title: {name: evaluate(node, sources) for name, node in plot.items()} for title, plot in self.plots.items()
        }


def _length(samples: int) -> int:
    if not is_whole(samples) or not 1 <= samples <= limits.LOOP_SAMPLES:
        raise OptigateError(f"samples must be a whole number from 1 to {limits.LOOP_SAMPLES:,}, found {samples!r}")
    return int(samples)


def _by_parameter(table: Any, inputs: Mapping[str, Input], example: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise OptigateError(f"expected a table such as {example}")
    for name in table:
        if name not in inputs:
            raise unknown("parameter", name, inputs)
    return table


def _values(table: Any, inputs: Mapping[str, Input], example: str) -> dict[str, Floats]:
    values = {}
    for name, value in _by_parameter(table, inputs, example).items():
        with located(name):
            values[name] = fitted(value, inputs[name].shape)
    return values


def _following(table: Mapping[str, str], inputs: Mapping[str, Input], names: AnswerScope) -> dict[str, Node]:
    with located("next"):
        _by_parameter(table or None, inputs, '{ state = "A @ state + B @ u" }')
    following = {}
    for name, text in table.items():
        with located(f"next.{name}"):
            following[name] = names.next_value(text, inputs[name].shape)
    return following


def _start(table: Mapping[str, ArrayLike], inputs: Mapping[str, Input]) -> Cases:
    defaults = {name: declared.value for name, declared in inputs.items() if declared.value is not None}
    with located("start"):
        given = _values(table, inputs, "{ state = [1, 0] }")
    return {name: value[None] for name, value in (defaults | given).items()}


def _noise(
    table: Mapping[str, ArrayLike], inputs: Mapping[str, Input], following: Mapping[str, Node]
) -> dict[str, Floats]:
    with located("noise"):
        deviations = _values(table, inputs, "{ state = 0.01 }")
        for name, deviation in deviations.items():
            if name not in following:
                raise OptigateError(f"{name} has no next value to add it to")
            if (deviation < 0).any():
                raise OptigateError(f"{name}: a standard deviation cannot be negative")
    return deviations


def _plots(table: Mapping[str, Mapping[str, str]], names: AnswerScope) -> dict[str, dict[str, Node]]:
    if not isinstance(table, Mapping) or not all(isinstance(plot, Mapping) and plot for plot in table.values()):
        raise OptigateError('plots: expected a table such as { level = { tank = "state[0]", max = "2" } }')
    plots: dict[str, dict[str, Node]] = {}
    for title, plot in table.items():
        for name, text in plot.items():
            with located(f"plots.{title}.{name}"):
                plots.setdefault(str(title), {})[str(name)] = names.value(text).node
    return plots
