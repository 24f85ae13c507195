"""The problem as a user states it, checked and compiled to a `Model`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optigate.graph.algebra import concatenate
from optigate.graph.nodes import Node, Source
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located

from .declarations import Input, Loop, Parameter, Solver, Time, Variable, checked_labels, numbers, positive, shape_of
from .limits import limit_parameters
from .multipliers import is_multiplier, multipliers_of
from .outputs import Output, chosen_parts, whole_variables
from .plant import Plant
from .supervision import Supervision
from .tensor import Tensor
from .translation import Statement, enter, translate

KEYS = (
    *("name", "minimize", "maximize", "subject_to", "outputs", "fallback"),
    *("variables", "constants", "parameters", "time", "loop", "solver"),
)


class Problem:
    """An objective and linear constraints, written as expressions in the declared names.

    Args:
        variables: The unknowns by name.
        minimize: The objective, such as "x @ P @ x / 2 + q @ x". Without it or `maximize`, the equalities of
            `subject_to` are a system of equations.
        maximize: The objective, if it is to be made large.
        subject_to: A constraint or a list of them, such as "G @ x <= h".
        outputs: The variables, or parts such as "U[0]", that the core gives out. By default all of them.
            "multiplier(2)" adds those of `subject_to[2]`, and "multiplier(U)" those of the bounds of U.
        fallback: What the outputs carry unless a solve converges: "hold" for the last converged answer, or
            expressions of the parameters by output, such as `{"U[0]": "-K @ state"}`.
        constants: Numbers, arrays or SciPy sparse matrices by name. They are built into the core.
        parameters: The core's inputs by name.
        time: Makes the problem time-varying, with `t` as a name.
        loop: The plant around the solver, for a simulation.
        solver: Choices of network and arithmetic that belong with this problem.
        name: What the core's module is called after.
    """

    def __init__(
        self,
        *,
        variables: Mapping[str, Variable],
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] | str = (),
        outputs: Sequence[str] | str | None = None,
        fallback: str | Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        time: Time | None = None,
        loop: Loop | None = None,
        solver: Solver | None = None,
        name: str = "problem",
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise OptigateError(f"name: expected text in quotes, found {name!r}")
        if minimize is not None and maximize is not None:
            raise OptigateError("give one of 'minimize' and 'maximize'")
        if not isinstance(subject_to, str | list | tuple):
            raise OptigateError(f"subject_to: expected a list of constraints in quotes, found {subject_to!r}")
        if outputs is not None and not (isinstance(outputs, str | list | tuple) and outputs):
            raise OptigateError(f'outputs: expected a list such as ["U[0]"], found {outputs!r}')
        if outputs is not None and time:
            raise OptigateError("outputs: a time-varying problem gives out all of its variables")
        self.name = name
        self.minimize = minimize
        self.maximize = maximize
        self.outputs = [outputs] if isinstance(outputs, str) else outputs and list(outputs)
        self.fallback = fallback
        self.subject_to = [subject_to] if isinstance(subject_to, str) else list(subject_to)
        self.variables = dict(variables)
        self.parameters = dict(parameters or {})
        self.time = time
        self.loop = loop
        self.solver = solver or Solver()
        self.constants: dict[str, Any] = {}
        self.inputs: dict[str, Input] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.scope: dict[str, Tensor] = {}
        self._labels: dict[str, list[str]] = {}
        self._declare(constants or {})
        statement = Statement(
            variables=self.variables,
            shapes=self.shapes,
            parameters=tuple(Source("parameter", n, math.prod(i.shape)) for n, i in self.inputs.items()),
            time=Source("parameter", "t", 1) if self.time else None,
            scope=self.scope,
            inputs=self.inputs,
            objective_key=self.objective_key,
            objective=getattr(self, self.objective_key),
            sense=self.sense,
            subject_to=self.subject_to,
        )
        model = translate(statement)
        self.whole_variables = whole_variables(self.shapes, self._labels)
        parts = {place: text for place, text in enumerate(self.outputs or ()) if not is_multiplier(text)}
        self.variable_ports = chosen_parts(parts, self.whole_variables, self.scope) if parts else self.whole_variables
        self.multipliers = multipliers_of(self.outputs or (), statement, self.whole_variables)
        self.ports = (*self.variable_ports, *(self.multipliers.ports if self.multipliers else ()))
        self.output_indices = np.concatenate([port.indices for port in self.ports])
        model = model.without_unread_parameters()
        answer = model.x[self.output_indices[self.output_indices < model.size]]
        self.model = replace(model, answer=answer) if self.outputs else model
        self.supervision = Supervision.of(self)
        self.plant: Plant | None = None
        if loop is not None:
            with located("loop"):
                if time:
                    raise OptigateError("a time-varying problem follows its samples, and has no plant around it")
                self.plant = Plant.of(loop, self.inputs, self.scope, self.whole_variables, self.output_indices)

    @property
    def sense(self) -> float:
        """What turns the model's objective into the user's: 1, or -1 when maximising."""
        return 1.0 if self.maximize is None else -1.0

    @property
    def objective_key(self) -> str:
        return "minimize" if self.maximize is None else "maximize"

    def arguments(self) -> dict[str, Any]:
        """What `Problem(**arguments)` takes to make this problem again."""
        return {key: getattr(self, key) for key in KEYS}

    def replace(self, **changes: Any) -> Problem:
        """The same problem with some of its arguments changed."""
        return Problem(**self.arguments() | changes)

    @property
    def ranges(self) -> dict[str, tuple[Floats, Floats]]:
        return {name: (declared.low, declared.high) for name, declared in self.inputs.items()}

    @property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        return {port.name: port.shape for port in self.ports}

    @cached_property
    def limits(self) -> set[str]:
        """The parameters that are only ever limits, and may be infinite."""
        return {source.name for source in limit_parameters(self.model)}

    def _at_outputs(self, values: Node, of_multiplier: float) -> Node:
        return concatenate([values, of_multiplier])[np.minimum(self.output_indices, self.model.size)]

    @property
    def output_bounds(self) -> tuple[Node, Node]:
        """The declared `min` and `max` of each entry of the answer."""
        return self._at_outputs(self.model.lower, -np.inf), self._at_outputs(self.model.upper, np.inf)

    @property
    def output_starts(self) -> Node:
        return self._at_outputs(self.model.start, 0.0)

    def columns(self) -> list[str]:
        """A name for each entry of the answer."""
        return _columns(self.ports)

    def variable_columns(self) -> list[str]:
        """A name for each entry of the variables, whether it is an output or not."""
        return _columns(self.whole_variables)

    def unpack(self, x: Floats) -> dict[str, Any]:
        """A flat answer as name to number or array."""
        values: dict[str, Any] = {}
        start = 0
        for port in self.ports:
            part = x[start : start + port.size]
            if port.labels:
                values.update(zip(port.labels, part.tolist(), strict=True))
            else:
                values[port.name] = part.reshape(port.shape) if port.shape else float(part[0])
            start += port.size
        return values

    def _declare(self, constants: Mapping[str, Any]) -> None:
        if self.time:
            enter(self.scope, "t", Tensor((), Source("parameter", "t", 1)), timed=True)
        for name, value in constants.items():
            with located(f"constants.{name}"):
                self.constants[name] = _constant(value)
                enter(self.scope, name, Tensor.of(self.constants[name]), timed=bool(self.time))
        for name, parameter in self.parameters.items():
            with located(f"parameters.{name}"):
                if not isinstance(parameter, Parameter):
                    raise OptigateError(f"expected a Parameter, found {type(parameter).__name__}")
                shape = self.inputs.setdefault(name, Input.of(parameter)).shape
                enter(
                    self.scope, name, Tensor(shape, Source("parameter", name, math.prod(shape))), timed=bool(self.time)
                )
        rows = {name: len(i.samples) for name, i in self.inputs.items() if i.samples is not None}
        if len(set(rows.values()) - {1}) > 1:
            counts = ", ".join(f"{name} has {number}" for name, number in rows.items())
            raise OptigateError(f"parameters: samples go together row by row, but {counts}")
        for name, variable in self.variables.items():
            with located(f"variables.{name}"):
                if not isinstance(variable, Variable):
                    raise OptigateError(f"expected a Variable, found {type(variable).__name__}")
                self.shapes[name] = shape_of(variable.size)
                self._labels[name] = checked_labels(variable.labels, math.prod(self.shapes[name]))
                if variable.scale is not None:
                    positive(variable.scale, "scale")


def _columns(outputs: Sequence[Output]) -> list[str]:
    return [name for output in outputs for name in output.labels or entry_names(output.name, output.shape)]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`x` for a scalar, else `x[0]`, `x[1]`, or `X[0,0]` and so on."""
    return [f"{name}[{','.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]


def _constant(value: Any) -> Any:
    if sparse.issparse(value) and value.ndim == 2:
        matrix = sparse.csr_array(value)
        if matrix.nnz:
            numbers(matrix.data)
        return matrix.astype(np.float64)
    array = numbers(value, infinite=True)
    if array.ndim > 2:
        raise OptigateError(f"expected a number, a vector or a matrix, found {array.ndim} dimensions")
    return array
