"""Translates the text of an objective, its constraints and the variables' bounds to a `Model`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optigate.graph.algebra import clip, concatenate, constant, lift
from optigate.graph.intervals import enclose
from optigate.graph.nodes import Node, Source
from optigate.support import limits
from optigate.support.errors import OptigateError, located

from .constraints import Constraints, without_maxima
from .declarations import Input, Variable, check_order, fitted
from .expression import Parser
from .kink_uses import Domain, convex_uses, without_kinks
from .model import Model, finite
from .tensor import Tensor, common_shape, describe

NOMINAL_WIDTH = 1e4  # Bounds further apart than this stand for "no bound", so their middle is no place to start.


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    """A problem with its declarations checked and its expressions still text.

    `scope` holds the constants, the parameters and time. `sense` is -1 for a maximum, else 1.
    """

    variables: Mapping[str, Variable]
    shapes: Mapping[str, tuple[int, ...]]
    parameters: tuple[Source, ...]
    time: Source | None
    scope: Mapping[str, Tensor]
    objective_key: str
    objective: str | None
    sense: float
    subject_to: Sequence[str]
    inputs: Mapping[str, Input] = field(default_factory=dict)


def enter(scope: dict[str, Tensor], name: str, value: Tensor, *, timed: bool) -> None:
    """Adds a new name to `scope`. In a `timed` problem, `t` is taken."""
    if not isinstance(name, str) or not name.strip():
        raise OptigateError("a name cannot be empty")
    if name in scope:
        raise OptigateError(f"the name {name!r} is " + ("time" if name == "t" and timed else "declared twice"))
    scope[name] = value


def translate(statement: Statement) -> Model:
    """The model of a statement. Its `answer` is the declared variables, flat and in their order."""
    size = sum(math.prod(shape) for shape in statement.shapes.values())
    if not 0 < size <= limits.VARIABLES:
        raise OptigateError(f"variables: there are {size:,}, and there must be 1 to {limits.VARIABLES:,}")
    x = Source("variable", "x", size)
    boxes = []
    for name, shape in statement.shapes.items():
        with located(f"variables.{name}"):
            boxes.append(_box(statement.variables[name], shape, statement.scope))
    scope = with_variables(statement, x)
    lower, upper, start = (concatenate(part) for part in zip(*boxes, strict=True))
    reach = enclose([lower, upper], {})
    sources = (*statement.parameters, *filter(None, [statement.time]))
    domain = Domain.of(x, (reach[lower][0], reach[upper][1]), sources, statement.inputs)
    with located(statement.objective_key):
        objective = _objective(statement, scope, domain)
    constraints = _constraints(statement, scope, domain)
    rows = constraints.rows
    if statement.objective is None and not (rows.equal.any() or constraints.curved_equal.any()):
        raise OptigateError("give one of 'minimize' and 'maximize', or a system of equations in 'subject_to'")
    if len(rows) > limits.ROWS:
        raise OptigateError(f"subject_to: {len(rows):,} rows are past the limit of {limits.ROWS:,}")
    model = Model(
        x=x,
        parameters=statement.parameters,
        objective=objective,
        lower=lower,
        upper=upper,
        start=start,
        rows=rows,
        curved=constraints.curved,
        curved_equal=constraints.curved_equal,
        answer=x,
        slack=lift(np.zeros(0)),
        time=statement.time,
    )
    with located(f"{statement.objective_key}: its Hessian is too large"):
        _ = model.slope
    return model


def with_variables(statement: Statement, x: Source) -> dict[str, Tensor]:
    scope = dict(statement.scope)
    start = 0
    for name, shape in statement.shapes.items():
        end = start + math.prod(shape)
        with located(f"variables.{name}"):
            enter(scope, name, Tensor(shape, x[start:end]), timed=statement.time is not None)
        start = end
    return scope


def _setting(value: Any, shape: tuple[int, ...], scope: Mapping[str, Tensor], *, infinite: bool) -> Node:
    """A variable's `min`, `max` or `start`, given as numbers or as an expression."""
    if not isinstance(value, str):
        return lift(fitted(value, shape, infinite=infinite))
    tensor = Parser(value, scope).value()
    if common_shape(Tensor(shape, lift(0.0)), tensor, ("the variable", value)) != shape:
        raise OptigateError(f"expected {describe(shape)}, found {describe(tensor.shape)}")
    if not infinite and not finite(tensor.node).all():
        raise OptigateError(f"{value} is infinite")
    return tensor.spread(shape)


def _box(variable: Variable, shape: tuple[int, ...], scope: Mapping[str, Tensor]) -> tuple[Node, Node, Node]:
    """A variable's lower bound, upper bound and start."""
    with located("min"):
        low = _setting(-np.inf if variable.min is None else variable.min, shape, scope, infinite=True)
    with located("max"):
        high = _setting(np.inf if variable.max is None else variable.max, shape, scope, infinite=True)
    least, most = constant(low), constant(high)
    default = np.zeros(low.size)
    if least is not None and most is not None:
        check_order(least, most)
        with np.errstate(invalid="ignore"):
            default = np.where(most - least < NOMINAL_WIDTH, (least + most) / 2, 0.0)
    with located("start"):
        given = default.reshape(shape) if variable.start is None else variable.start
        return low, high, clip(_setting(given, shape, scope, infinite=False), low, high)


def _objective(statement: Statement, scope: Mapping[str, Tensor], domain: Domain) -> Node:
    """What is to be minimised. A system of equations has nothing."""
    if statement.objective is None:
        return lift(0.0)
    objective = Parser(statement.objective, scope).value()
    if objective.node.size != 1:
        raise OptigateError(f"the objective has {describe(objective.shape)}; it must be one number")
    if not finite(objective.node).all():
        raise OptigateError("the objective is infinite")
    cost = convex_uses(objective.node * statement.sense, domain)
    return without_kinks(cost) if statement.time else cost


def _constraints(statement: Statement, scope: Mapping[str, Tensor], domain: Domain) -> Constraints:
    constraints = Constraints(domain.x)
    for index, text in enumerate(statement.subject_to):
        with located(f"subject_to[{index}]"):
            for left, relation, right in Parser(text, scope).relations():
                gap = right.node - left.node if relation == ">=" else left.node - right.node
                gap = convex_uses(gap, domain, equality=relation == "==")
                if statement.time:
                    gap = without_kinks(without_maxima(gap))
                if relation == "==":
                    constraints.add_equality(gap)
                else:
                    constraints.add_inequality(gap)
    return constraints
