"""A problem in the making, and the arguments that may be numbers, inputs of the core or expressions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optigate.graph.intervals import enclose
from optigate.graph.nodes import Source, evaluate
from optigate.problem.declarations import Input, Parameter, Variable, numbers
from optigate.problem.expression import Parser
from optigate.problem.tensor import Tensor
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located

Given = ArrayLike | Parameter | str
"""Numbers, an input of the core, or an expression of inputs and constants."""


@dataclass(frozen=True, eq=False)
class Term:
    """What a `Given` stands for. `value` is for the parameters' own values, and `low` and `high` for their ranges.

    Only a term that varies at run time has a `text`.
    """

    value: Floats
    low: Floats
    high: Floats
    text: str = ""

    @staticmethod
    def fixed(value: Floats) -> Term:
        return Term(value, value, value)

    def reshaped(self, shape: tuple[int, ...]) -> Term:
        if shape == self.value.shape:
            return self
        text = self.text and f"{self.text}.reshape({', '.join(map(str, shape))})"
        return Term(self.value.reshape(shape), self.low.reshape(shape), self.high.reshape(shape), text)


@dataclass(frozen=True)
class Signal:
    """The expression of a vector. One that is `staged` has a row for each stage; any other holds for all stages."""

    text: str
    staged: bool = False

    def at(self, stages: str) -> Signal:
        """Some of the stages, as an index such as "0" or ":-1"."""
        return Signal(f"{self.text}[{stages}]", ":" in stages) if self.staged else self

    def times(self, matrix: str) -> str:
        return f"{self.text} @ {matrix}.T" if self.staged else f"{matrix} @ {self.text}"


class Draft:
    """The parts of the problem, as they are gathered. It starts with the user's own constants and parameters."""

    def __init__(self, constants: Mapping[str, Any] | None, parameters: Mapping[str, Parameter] | None) -> None:
        self.costs: list[str] = []
        self.constraints: list[str] = []
        self.variables: dict[str, Variable] = {}
        self.constants: dict[str, Floats] = {}
        self.parameters: dict[str, Parameter] = {}
        for name, value in table("constants", constants, '{"A1": [[0, 1], [-1, 0]]}').items():
            with located(f"constants.{name}"):
                self.constants[name] = numbers(value, infinite=True)
        for name, parameter in table("parameters", parameters, '{"speed": Parameter(min=0, max=9)}').items():
            with located(f"parameters.{name}"):
                if not isinstance(parameter, Parameter):
                    raise OptigateError(f"expected a Parameter, found {type(parameter).__name__}")
                self.add_parameter(name, parameter)

    def constant(self, name: str, value: Floats) -> str:
        """The name under which `value` is now declared: `name`, unless that has another meaning already."""
        while name in self.parameters or not np.array_equal(self.constants.setdefault(name, value), value):
            name += "_"
        return name

    def product(self, name: str, matrix: Floats, signal: Signal) -> list[str]:
        """A constant matrix times a signal, as the terms of a sum: none if the matrix is zero."""
        return [signal.times(self.constant(name, matrix))] if matrix.any() else []

    def add_parameter(self, name: str, parameter: Parameter) -> None:
        if name in self.parameters or name in self.constants:
            raise OptigateError(f"the name {name!r} is declared twice; rename the one in parameters or constants")
        if Input.of(parameter).value is None:
            raise OptigateError("give it samples, a value, or min and max")
        self.parameters[name] = parameter

    def add_vector(self, name: str, given: ArrayLike | Parameter, size: int) -> Signal:
        with located(name):
            self.add_parameter(name, sized(given, size))
        return Signal(name)

    def add_preview(self, name: str, given: ArrayLike | Parameter, size: int, stages: int) -> Signal:
        """An input with a row for each stage. Whatever is given for one stage holds for all."""

        def for_all_stages(value: Any) -> Any:
            one_stage = value is not None and numbers(value, infinite=True).shape in ((size,), (1, size))
            return np.tile(value, (stages, 1)) if one_stage else value

        parameter = as_parameter(given)
        with located(name):
            spread = {key: for_all_stages(getattr(parameter, key)) for key in ("value", "min", "max")}
            if parameter.samples is not None:
                rows = np.atleast_1d(numbers(parameter.samples))
                rows = rows.reshape(len(rows), -1)
                spread["samples"] = np.tile(rows, stages) if rows.shape[1] == size else rows
            self.add_parameter(name, replace(parameter, size=[stages, size], **spread))
        return Signal(name, staged=True)

    def value_of(self, name: str) -> Floats:
        """A parameter's own value, in its shape."""
        return self.term(f"`{name}`").value

    def term(self, given: ArrayLike | str, *, infinite: bool = False) -> Term:
        if not isinstance(given, str):
            return Term.fixed(numbers(given, infinite=infinite))
        scope = {name: Tensor.of(value) for name, value in self.constants.items()}
        values, ranges = {}, {}
        for name, parameter in self.parameters.items():
            declared = Input.of(parameter)
            source = Source("parameter", name, math.prod(declared.shape))
            scope[name] = Tensor(declared.shape, source)
            values[source] = np.asarray(declared.value)
            ranges[source] = declared.low, declared.high
        tensor = Parser(given, scope).value()
        value = numbers(evaluate(tensor.node, values).reshape(tensor.shape), infinite=infinite)
        if tensor.is_constant:
            return Term.fixed(value)
        low, high = enclose([tensor.node], ranges)[tensor.node]
        return Term(value, low.reshape(tensor.shape), high.reshape(tensor.shape), bracketed(given))

    def text(self, name: str, term: Term) -> str:
        """How expressions refer to a term. One that does not vary becomes the constant `name`."""
        return term.text or self.constant(name, term.value)

    def expressions(self, **arguments: Any) -> dict[str, Any]:
        """The `arguments`, where each `Parameter` has become an input of its name, and stands as that name."""
        for name, given in arguments.items():
            if isinstance(given, Parameter):
                with located(name):
                    self.add_parameter(name, _shaped_by_range(given))
                arguments[name] = name
        return arguments


def bracketed(text: str) -> str:
    """An expression as one operand. The line break ends any comment in it."""
    return text if text.isidentifier() else f"({text}\n)" if "#" in text else f"({text})"


def table(name: str, given: Any, example: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise OptigateError(f"{name}: expected a table such as {example}, found {given!r:.40}")
    return given or {}


def as_parameter(given: ArrayLike | Parameter) -> Parameter:
    return given if isinstance(given, Parameter) else Parameter(value=given)


def _shaped_by_range(parameter: Parameter) -> Parameter:
    """A parameter that has only a range takes that range's shape."""
    if parameter.size is not None or parameter.value is not None or parameter.samples is not None:
        return parameter
    ends = [numbers(end, infinite=True).shape for end in (parameter.min, parameter.max) if end is not None]
    return replace(parameter, size=max(ends, key=math.prod, default=()) or None)


def shape_given(given: ArrayLike | Parameter) -> tuple[int, ...]:
    """The shape of the value, the samples or the range, whichever has the most entries."""
    parameter = as_parameter(given)
    ends = [numbers(end, infinite=True).shape for end in (parameter.min, parameter.max) if end is not None]
    return max([Input.of(replace(parameter, min=None, max=None, codes=None)).shape, *ends], key=math.prod)


def sized(given: ArrayLike | Parameter, size: int) -> Parameter:
    """A vector input of the core."""
    parameter = as_parameter(given)
    if parameter.size is not None and Input.of(parameter).low.size != size:
        raise OptigateError(f"size is {parameter.size}, and the plant needs {size}")
    return replace(parameter, size=size)
