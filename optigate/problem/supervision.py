"""What a problem asks for between the ports and the solver: `keep`, `fallback` and `codes`, checked and in float64."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from optigate.graph.algebra import as_linear, clip, concatenate, constant, lift
from optigate.graph.nodes import Evaluator, Node, Source, ordered
from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.errors import OptigateError, located
from optigate.support.runs import Runs, Status

from .answer_scope import AnswerScope, entries_used, spread_over
from .codes import Codes
from .declarations import Input, Loop, Parameter, Time, Variable, fitted
from .model import Cases, Model, finite
from .outputs import Output
from .tensor import Tensor

HOLD = "hold"


class _Problem(Protocol):
    """What is known of a `Problem` by the time that it asks for its supervision."""

    variables: dict[str, Variable]
    parameters: dict[str, Parameter]
    inputs: dict[str, Input]
    scope: dict[str, Tensor]
    fallback: str | Mapping[str, Any] | None
    time: Time | None
    loop: Loop | None
    model: Model
    whole_variables: list[Output]
    ports: tuple[Output, ...]
    output_indices: Ints

    @property
    def output_bounds(self) -> tuple[Node, Node]: ...

    @property
    def output_starts(self) -> Node: ...


@dataclass(frozen=True, eq=False)
class Fallback:
    """What the outputs carry unless a solve converges.

    `value` is a function of the parameters, within the variables' bounds. An entry that `holds` has it only until a
    solve has converged, and from then on the last converged answer.
    """

    value: Node
    holds: Bools


@dataclass(frozen=True, eq=False, kw_only=True)
class Supervision:
    """It is false for a problem that has none of the three keys.

    `kept` has each kept parameter's next value, in terms of the parameters and of `answer`, which is what the output
    ports gave. `resets` has its value after a reset. `output_codes` has an entry for each output.
    """

    answer: Source
    output_sizes: tuple[int, ...]
    kept: Mapping[str, Node]
    resets: Mapping[str, Floats]
    fallback: Fallback | None
    input_codes: Mapping[str, Codes]
    output_codes: tuple[Codes | None, ...]

    @staticmethod
    def of(problem: _Problem) -> Supervision:
        names = AnswerScope(problem.scope, problem.whole_variables, problem.output_indices)
        kept = _kept(problem, names)
        with located("fallback"):
            fallback = None if problem.fallback is None else _fallback(problem, names)
        return Supervision(
            answer=names.answer,
            output_sizes=tuple(port.size for port in problem.ports),
            kept=kept,
            resets={name: value for name in kept if (value := problem.inputs[name].value) is not None},
            fallback=fallback,
            input_codes={name: declared.codes for name, declared in problem.inputs.items() if declared.codes},
            output_codes=_output_codes(problem),
        )

    def __bool__(self) -> bool:
        return bool(self.kept or self.fallback or self.input_codes or any(self.output_codes))

    def after_reset(self, cases: Cases, given: Collection[str] = ()) -> Cases:
        """`cases`, with each kept parameter at its `value` unless it is among the `given` ones."""
        resets = {name: value for name, value in self.resets.items() if name not in given}
        return {**cases, **{name: np.tile(value, (len(cases[name]), 1)) for name, value in resets.items()}}

    def around(self, solve: Callable[[Cases], Runs]) -> Callable[[Cases], Runs]:
        """A bare solver with all three keys honoured in float64. It remembers its last answers from call to call.

        The kept parameters come from the cases. Where there is no answer at all, they follow the one before.
        """
        held = np.full(self.answer.size, np.nan)
        last = np.zeros(self.answer.size)

        def supervised(cases: Cases) -> Runs:
            cases = self.seen(cases)
            runs = solve(cases)
            given = self.given(cases, runs.x, runs.status, held)
            applied = latest(np.asarray(np.isfinite(given).all(axis=1)), given, last)
            held[:] = latest(runs.status == Status.CONVERGED, runs.x, held)[-1]
            last[:] = applied[-1]
            return replace(
                runs,
                x=given,
                held={name: cases[name] for name in (*self.kept, *self.input_codes)},
                kept=self.advance(cases, applied),
                has_fallback=self.fallback is not None,
            )

        return supervised if self else solve

    def seen(self, cases: Cases) -> Cases:
        """`cases` as the ports carry them: a parameter with `codes` has the value of its nearest code."""
        return {**cases, **{name: codes.decode(codes.encode(cases[name])) for name, codes in self.input_codes.items()}}

    def given(self, cases: Cases, answers: Floats, status: Ints, held: Floats) -> Floats:
        """What the output ports carry after solves in a row. `held` is the last converged answer, or NaN."""
        if self.fallback is not None:
            converged = status == Status.CONVERGED
            (spare,) = self._spare(_sources(cases))
            last = latest(converged, answers, held)
            answers = np.where(converged[:, None] | (self.fallback.holds & ~np.isnan(last)), last, spare)
        parts = zip(np.split(answers, np.cumsum(self.output_sizes)[:-1], axis=1), self.output_codes, strict=True)
        return np.hstack([codes.decode(codes.encode(part)) if codes else part for part, codes in parts])

    def advance(self, cases: Cases, given: Floats) -> Cases:
        """The kept parameters' next values, after the output ports gave `given`."""
        return dict(zip(self.kept, self._next(_sources(cases) | {self.answer: given}), strict=True))

    @property
    def half_codes(self) -> Floats:
        """For each entry of the answer, how far rounding to its port's codes may move it."""
        parts = zip(self.output_sizes, self.output_codes, strict=True)
        return np.concatenate([codes.step / 2 if codes else np.zeros(size) for size, codes in parts])

    @cached_property
    def _spare(self) -> Evaluator:
        return Evaluator(*([self.fallback.value] if self.fallback else []))

    @cached_property
    def _next(self) -> Evaluator:
        return Evaluator(*self.kept.values())


def latest(good: Bools, rows: Any, before: Any) -> Any:
    """For each of the `rows`, the last `good` one up to it, or else the row `before`."""
    return np.vstack([before, rows])[np.maximum.accumulate(np.where(good, np.arange(len(rows)) + 1, 0))]


def _sources(cases: Cases) -> dict[Source, Floats]:
    return {Source("parameter", name, rows.shape[1]): rows for name, rows in cases.items()}


def _kept(problem: _Problem, names: AnswerScope) -> dict[str, Node]:
    kept = {}
    for name, parameter in problem.parameters.items():
        if parameter.keep is None:
            continue
        with located(f"parameters.{name}: keep"):
            if problem.time:
                raise OptigateError("the parameters of a time-varying problem follow their samples")
            kept[name] = names.next_value(parameter.keep, problem.inputs[name].shape)
            if not finite(kept[name]).all():
                raise OptigateError(f"{parameter.keep} is infinite")
        for key in ("next", "start"):
            table = getattr(problem.loop, key, None)
            if isinstance(table, Mapping) and name in table:
                raise OptigateError(f"loop: {key}: the core keeps {name}, so the loop cannot set it; leave it out")
    return kept


def _fallback(problem: _Problem, names: AnswerScope) -> Fallback:
    """An entry that the table does not name is held."""
    size = names.answer.size
    choices = [problem.output_starts]
    chosen = np.arange(size)  # Each entry's place among the choices, laid end to end.
    named = np.zeros(size, dtype=bool)
    for output, law in _laws(problem).items():
        with located(str(output)):
            places, shape = _places(output, names)
            if named[places].any():
                raise OptigateError("this repeats an entry that has a fallback already")
            named[places] = True
            if not (isinstance(law, str) and law == HOLD):
                chosen[places] = sum(choice.size for choice in choices) + np.arange(len(places))
                choices.append(_law(law, shape, names))
    value = clip(concatenate(choices)[chosen], *problem.output_bounds)
    if problem.model.time in ordered([value]):
        raise OptigateError("neither this nor the outputs' bounds and start may depend on t; pass a parameter for it")
    return Fallback(value, chosen < size)


def _laws(problem: _Problem) -> Mapping[str, Any]:
    given = problem.fallback
    if isinstance(given, Mapping) and given:
        return given
    if isinstance(given, str) and given == HOLD:
        return {}
    raise OptigateError(f'expected "hold", or a table such as {{ "{problem.ports[0].name}" = "0" }}, found {given!r}')


def _places(output: str, names: AnswerScope) -> tuple[Ints, tuple[int, ...]]:
    """The entries of the answer that a key of the table names, and their shape."""
    part = names.value(output)
    picked = as_linear(part.node)
    if not picked.picks or picked.operands[0] != names.answer or (picked.weights != 1).any():
        raise OptigateError("this is neither an output nor a part of one")
    return picked.columns, part.shape


def _law(law: Any, shape: tuple[int, ...], names: AnswerScope) -> Node:
    if not isinstance(law, str):
        return lift(fitted(law, shape))
    value = spread_over(names.value(law), shape, ("the output", law))
    if len(entries_used([value], names.answer)):
        raise OptigateError("a failed solve has no answer, so use only parameters and constants here")
    if not finite(value).all():
        raise OptigateError(f"{law} is infinite")
    return value


def _output_codes(problem: _Problem) -> tuple[Codes | None, ...]:
    def codes_of(variable: str, indices: Ints) -> Codes | None:
        if variable not in problem.variables or problem.variables[variable].codes is None:
            return None
        with located(f"variables.{variable}"):
            low, high = constant(problem.model.lower[indices]), constant(problem.model.upper[indices])
            if low is None or high is None:
                raise OptigateError("codes: 'min' and 'max' must be constant; put other limits in 'subject_to'")
            return Codes.of(problem.variables[variable].codes, low, high)

    given_out = {port.variable for port in problem.ports}
    for name, variable in problem.variables.items():
        if variable.codes is not None and name not in given_out:
            raise OptigateError(f"variables.{name}: codes: it has no port; add it to 'outputs'")
    return tuple(codes_of(port.variable, port.indices) for port in problem.ports)
