"""The problem as a user states it, checked and compiled to a `Model`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from optigate.reference.graph.algebra import as_linear, clip, concatenate, constant, lift
from optigate.reference.graph.calculus import is_affine, split_affine
from optigate.reference.graph.nodes import Node, Source
from optigate.reference.support import limits
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError, located

from .declarations import Input, Parameter, Solver, Time, Variable, check_order, fitted, numbers, shape_of
from .expression import Parser
from .model import Model, Rows, finite
from .tensor import Tensor, common_shape, describe

KEYS = ("name", "minimize", "maximize", "subject_to", "variables", "constants", "parameters", "time", "solver")


class Problem:
    """An objective and linear constraints, written as expressions in the declared names.

    Give `minimize` or `maximize`. Constants are numbers, arrays or SciPy sparse matrices, and are built
    into the core; parameters are its inputs.
    """

    def __init__(
        self,
        *,
        variables: Mapping[str, Variable],
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] | str = (),
        constants: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        time: Time | None = None,
        solver: Solver | None = None,
        name: str = "problem",
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise OptigateError(f"name: expected text in quotes, found {name!r}")
        if (minimize is None) == (maximize is None):
            raise OptigateError("give one of 'minimize' and 'maximize'")
        if not isinstance(subject_to, str | list | tuple):
            raise OptigateError(f"subject_to: expected a list of constraints in quotes, found {subject_to!r}")
        self.name, self.minimize, self.maximize = name, minimize, maximize
        self.subject_to = [subject_to] if isinstance(subject_to, str) else list(subject_to)
        self.variables, self.parameters = dict(variables), dict(parameters or {})
        self.time, self.solver = time, solver or Solver()
        self.constants: dict[str, Any] = {}
        self.inputs: dict[str, Input] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._scope: dict[str, Tensor] = {}
        self._declare(constants or {})
        self.model = self._compile()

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

    def columns(self) -> list[str]:
        """A name for each entry of the solution."""
        names: list[str] = []
        for name, shape in self.shapes.items():
            names += self.variables[name].labels or entry_names(name, shape)
        return names

    def unpack(self, x: Floats) -> dict[str, Any]:
        """A flat solution as name to number or array."""
        values: dict[str, Any] = {}
        end = 0
        for name, shape in self.shapes.items():
            start, end = end, end + math.prod(shape)
            if labels := self.variables[name].labels:
                values.update(zip(labels, x[start:end].tolist(), strict=True))
            else:
                values[name] = x[start:end].reshape(shape) if shape else float(x[start])
        return values

    def _enter(self, name: str, value: Tensor) -> None:
        if not isinstance(name, str) or not name.strip():
            raise OptigateError("a name cannot be empty")
        if name in self._scope:
            raise OptigateError(f"the name {name!r} is " + ("time" if name == "t" and self.time else "declared twice"))
        self._scope[name] = value

    def _declare(self, constants: Mapping[str, Any]) -> None:
        if self.time:
            self._enter("t", Tensor((), Source("parameter", "t", 1)))
        for name, value in constants.items():
            with located(f"constants.{name}"):
                self.constants[name] = _constant(value)
                self._enter(name, Tensor.of(self.constants[name]))
        for name, parameter in self.parameters.items():
            with located(f"parameters.{name}"):
                if not isinstance(parameter, Parameter):
                    raise OptigateError(f"expected a Parameter, found {type(parameter).__name__}")
                shape = self.inputs.setdefault(name, Input.of(parameter)).shape
                self._enter(name, Tensor(shape, Source("parameter", name, math.prod(shape))))
        rows = {name: len(i.samples) for name, i in self.inputs.items() if i.samples is not None}
        if len(set(rows.values()) - {1}) > 1:
            counts = ", ".join(f"{name} has {number}" for name, number in rows.items())
            raise OptigateError(f"parameters: samples go together row by row, but {counts}")
        for name, variable in self.variables.items():
            with located(f"variables.{name}"):
                if not isinstance(variable, Variable):
                    raise OptigateError(f"expected a Variable, found {type(variable).__name__}")
                self.shapes[name] = shape_of(variable.size)
                if variable.labels and len(set(variable.labels)) != math.prod(self.shapes[name]):
                    raise OptigateError("labels must give each entry a name of its own")

    def _setting(self, value: Any, shape: tuple[int, ...], *, infinite: bool) -> Node:
        if not isinstance(value, str):
            return lift(fitted(value, shape, infinite=infinite))
        tensor = Parser(value, self._scope).value()
        if common_shape(Tensor(shape, lift(0.0)), tensor, ("the variable", value)) != shape:
            raise OptigateError(f"expected {describe(shape)}, found {describe(tensor.shape)}")
        if not infinite and not finite(tensor.node).all():
            raise OptigateError(f"{value} is infinite")
        return tensor.spread(shape)

    def _box(self, name: str) -> tuple[Node, Node, Node]:
        variable, shape = self.variables[name], self.shapes[name]
        with located("min"):
            low = self._setting(-np.inf if variable.min is None else variable.min, shape, infinite=True)
        with located("max"):
            high = self._setting(np.inf if variable.max is None else variable.max, shape, infinite=True)
        least, most, default = constant(low), constant(high), np.zeros(low.size)
        if least is not None and most is not None:
            check_order(least, most)
            with np.errstate(invalid="ignore"):
                default = np.where(most - least < 1e4, (least + most) / 2, 0.0)
        with located("start"):
            given = default.reshape(shape) if variable.start is None else variable.start
            return low, high, clip(self._setting(given, shape, infinite=False), low, high)

    def _compile(self) -> Model:
        size = sum(math.prod(shape) for shape in self.shapes.values())
        if not 0 < size <= limits.VARIABLES:
            raise OptigateError(f"variables: there are {size:,}, and there must be 1 to {limits.VARIABLES:,}")
        x, boxes, end = Source("variable", "x", size), [], 0
        for name in self.shapes:
            with located(f"variables.{name}"):
                boxes.append(self._box(name))
        for name, shape in self.shapes.items():
            start, end = end, end + math.prod(shape)
            with located(f"variables.{name}"):
                self._enter(name, Tensor(shape, x[start:end]))
        with located(self.objective_key):
            objective = Parser(getattr(self, self.objective_key), self._scope).value()
            if objective.node.size != 1:
                raise OptigateError(f"the objective has {describe(objective.shape)}; it must be one number")
            if not finite(objective.node).all():
                raise OptigateError("the objective is infinite")
        rows, curved = [Rows.none(size)], []
        for index, text in enumerate(self.subject_to):
            with located(f"subject_to[{index}]"):
                for left, relation, right in Parser(text, self._scope).relations():
                    gap = right.node - left.node if relation == ">=" else left.node - right.node
                    if (straight := _straight(gap, relation == "==", x)) is not None:
                        rows.append(straight)
                    else:
                        curved.append((gap, relation == "=="))
        if (total := sum(map(len, rows))) > limits.ROWS:
            raise OptigateError(f"subject_to: {total:,} rows are past the limit of {limits.ROWS:,}")
        lower, upper, first = (concatenate(part) for part in zip(*boxes, strict=True))
        return Model(
            x=x,
            parameters=tuple(Source("parameter", n, math.prod(i.shape)) for n, i in self.inputs.items()),
            objective=objective.node * self.sense,
            lower=lower,
            upper=upper,
            start=first,
            rows=Rows(
                sparse.vstack([part.matrix for part in rows], format="csr"),
                concatenate([part.lower for part in rows]),
                concatenate([part.upper for part in rows]),
            ),
            curved=concatenate([gap for gap, _ in curved]),
            curved_equal=np.array([equal for gap, equal in curved for _ in range(gap.size)], dtype=bool),
            answer=x,
            slack=lift(np.zeros(0)),
            time=Source("parameter", "t", 1) if self.time else None,
        )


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


def _straight(gap: Node, equal: bool, x: Source) -> Rows | None:
    """`gap == 0` or `gap <= 0` as rows, or None if it has no constant matrix."""
    if (affine := split_affine(gap, x)) is None:
        if not equal and not is_affine(gap, x):
            raise OptigateError("an inequality must be linear in the variables; only equalities may be nonlinear")
        return None
    matrix, limit = affine[0], -affine[1]
    real = finite(limit)
    if not real.all() and (equal or (as_linear(limit).bias == -np.inf).any()):
        raise OptigateError("no point satisfies this infinite bound")
    return Rows(matrix, limit if equal else lift(np.full(gap.size, -np.inf)), limit)[real]
