"""The plant around a solver: a problem's `[loop]`, checked and ready to step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from optigate.graph.algebra import concatenate
from optigate.graph.nodes import Evaluator, Linear, Node, Source, ordered
from optigate.support import limits
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError, located, unknown

from .declarations import Input, Loop, fitted
from .expression import Parser
from .model import Cases
from .outputs import Output
from .tensor import Tensor, describe

_SAMPLE = Source("state", "k", 1)
_HIDDEN = Source("state", "hidden", 1)  # Stands for every entry of a variable that the core does not give out.


@dataclass(frozen=True, eq=False)
class Plant:
    """Takes the parameters from one sample to the next.

    `moving` names the parameters that have a next value. `applied` has the places in the core's answer of the
    entries that those values depend on: the plant's inputs. `start` has the parameters' first values.
    """

    samples: int
    moving: tuple[str, ...]
    applied: Ints
    start: Cases
    _answer: Source
    _next: Evaluator

    @staticmethod
    def of(
        loop: Loop,
        inputs: Mapping[str, Input],
        scope: Mapping[str, Tensor],
        variables: Sequence[Output],
        output_indices: Ints,
    ) -> Plant:
        """`scope` has the constants and parameters. `output_indices` are the answer's places among the `variables`."""
        _check_form(loop)
        answer = Source("state", "answer", len(output_indices))
        places = np.full(sum(variable.size for variable in variables), answer.size)
        places[output_indices] = np.arange(answer.size)
        entries = concatenate([answer, _HIDDEN])
        given_out = {whole.name: Tensor(whole.shape, entries[places[whole.indices]]) for whole in variables}
        names = {"k": Tensor((), _SAMPLE), **scope, **given_out}
        values = []
        for name, text in loop.next.items():
            with located("next"):
                if name not in inputs:
                    raise unknown("parameter", name, inputs)
            with located(f"next.{name}"):
                values.append(_next_value(text, names, inputs[name].shape))
        applied = _entries_used(values, answer)
        with located("start"):
            start = _start(loop.start, inputs)
        return Plant(_length(loop.samples), tuple(loop.next), applied, start, answer, Evaluator(*values))

    def lasting(self, samples: int) -> Plant:
        """The same plant in a loop of another length."""
        return replace(self, samples=_length(samples))

    @property
    def answer_size(self) -> int:
        return self._answer.size

    def advance(self, case: Cases, answer: Floats, sample: int) -> Cases:
        """The case that follows `case`, which is number `sample`, when the solver gives `answer`."""
        sources = {Source("parameter", name, rows.shape[1]): rows for name, rows in case.items()}
        values = self._next(sources | {self._answer: answer, _SAMPLE: np.array([float(sample)])})
        return {**case, **dict(zip(self.moving, values, strict=True))}


def _length(samples: int) -> int:
    whole = isinstance(samples, int | np.integer) and not isinstance(samples, bool)
    if not whole or not 1 <= samples <= limits.LOOP_SAMPLES:
        raise OptigateError(f"samples must be a whole number from 1 to {limits.LOOP_SAMPLES:,}, found {samples!r}")
    return int(samples)


def _check_form(loop: Loop) -> None:
    if not isinstance(loop, Loop):
        raise OptigateError(f"expected a Loop, found {type(loop).__name__}")
    if not isinstance(loop.next, Mapping) or not loop.next:
        raise OptigateError('next: expected a table such as { state = "A @ state + B @ u" }')


def _start(given: Mapping[str, ArrayLike], inputs: Mapping[str, Input]) -> Cases:
    if not isinstance(given, Mapping):
        raise OptigateError("expected a table such as { state = [1, 0] }")
    start = {name: declared.value[None] for name, declared in inputs.items() if declared.value is not None}
    for name, value in given.items():
        if name not in inputs:
            raise unknown("parameter", name, inputs)
        with located(name):
            start[name] = fitted(value, inputs[name].shape)[None]
    return start


def _next_value(text: str, names: Mapping[str, Tensor], shape: tuple[int, ...]) -> Node:
    """One value stands for all of a parameter's entries, as it does in a declaration."""
    value = Parser(text, names).value()
    node = value.node
    if node.size > 1 and _extents(value.shape) != _extents(shape):
        raise OptigateError(f"the parameter has {describe(shape)}, but its next value has {describe(value.shape)}")
    if len(_entries_used([node], _HIDDEN)):
        raise OptigateError("this uses a part of a variable that the core does not give out; add it to 'outputs'")
    return node if node.size > 1 else Tensor((), node).spread(shape)


def _extents(shape: tuple[int, ...]) -> list[int]:
    return [extent for extent in shape if extent != 1]


def _entries_used(roots: Sequence[Node], source: Source) -> Ints:
    """The entries of `source` that the `roots` depend on."""
    used = np.full(source.size, source in roots)
    for node in ordered(roots):
        if source in node.operands:
            used[node.block(source).nonzero()[1] if isinstance(node, Linear) else slice(None)] = True
    return np.flatnonzero(used)
