"""CVXPY linear, quadratic and second-order cone programs as problems."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optigate.problem.declarations import Input, Parameter, Variable
from optigate.problem.problem import Problem
from optigate.support.errors import OptigateError, located, unknown

from .cvxpy_text import Writer

_AT_LEAST_ZERO = ("nonneg", "pos")
_AT_MOST_ZERO = ("nonpos", "neg")


def from_cvxpy(
    model: Any,
    *,
    ranges: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    samples: Mapping[str, ArrayLike] | None = None,
    name: str = "problem",
) -> Problem:
    """A convex CVXPY problem with linear, quadratic or second-order cone terms, as a problem.

    Its variables and parameters keep their names and shapes, and the parameters become the core's inputs.

    Args:
        model: A `cvxpy.Problem` that is DCP. It need not be DPP.
        ranges: (min, max) for some parameters, by name. Each parameter needs a value, a range or samples.
        samples: Typical values for some parameters, with one row each.
        name: The name of the core.
    """
    try:
        import cvxpy
    except ImportError:
        raise OptigateError("CVXPY is not installed; run: pip install 'optigate[cvxpy]'") from None
    if not isinstance(model, cvxpy.Problem):
        raise OptigateError(f"expected a cvxpy.Problem, found {type(model).__name__}")
    if not model.is_dcp():
        raise OptigateError("the CVXPY problem is not convex by CVXPY's rules (DCP); state it in a problem file")
    names = _names(model)
    parameters = _parameters(model, ranges or {}, samples or {})
    variables = {variable.name(): _variable(variable) for variable in model.variables()}
    writer = Writer(names)
    with located("the objective"):
        objective = f"sum{writer.text(model.objective.expr)}"
    constraints = []
    for index, constraint in enumerate([*model.constraints, *_moving_bounds(model)]):
        with located(f"constraints[{index}]"):
            constraints.append(writer.constraint(constraint))
    maximise = isinstance(model.objective, cvxpy.Maximize)
    return Problem(
        name=name,
        minimize=None if maximise else objective,
        maximize=objective if maximise else None,
        subject_to=constraints + writer.definitions,
        variables=variables | {key: Variable(size=size) for key, size in writer.auxiliaries.items()},
        constants=writer.constants,
        parameters=parameters,
        outputs=list(variables) if writer.auxiliaries else None,
    )


def _bounds(leaf: Any) -> list[Any]:
    """The lower and upper bound among the attributes of a variable or parameter: numbers, expressions or None."""
    return list(leaf.attributes.get("bounds") or (None, None))


def _is_expression(bound: Any) -> bool:
    return hasattr(bound, "parameters")


def _live_parameters(model: Any) -> list[Any]:
    """The model's parameters, with those that only bound a variable."""
    bounds = [bound for variable in model.variables() for bound in _bounds(variable) if _is_expression(bound)]
    found = [*model.parameters(), *(parameter for bound in bounds for parameter in bound.parameters())]
    return list({id(parameter): parameter for parameter in found}.values())


def _names(model: Any) -> set[str]:
    names: set[str] = set()
    for leaf in [*model.variables(), *_live_parameters(model)]:
        if leaf.name() in names:
            raise OptigateError(f"two variables or parameters share the name {leaf.name()!r}")
        if set(leaf.name()) & set("`\r\n"):
            raise OptigateError(f"the name {leaf.name()!r} has a backtick or a line break; choose another")
        if leaf.is_complex():
            raise OptigateError(f"{leaf.name()} is complex, which is not supported")
        names.add(leaf.name())
    return names


def _limits(leaf: Any) -> tuple[Any, Any]:
    """The constant bounds that the attributes of a variable or parameter give, each None if there is none."""
    low, high = (None if _is_expression(bound) else bound for bound in _bounds(leaf))
    if any(leaf.attributes.get(attribute) for attribute in _AT_LEAST_ZERO):
        low = 0.0 if low is None else np.maximum(low, 0.0)
    if any(leaf.attributes.get(attribute) for attribute in _AT_MOST_ZERO):
        high = 0.0 if high is None else np.minimum(high, 0.0)
    return low, high


def _variable(variable: Any) -> Variable:
    for attribute, value in variable.attributes.items():
        if attribute not in (*_AT_LEAST_ZERO, *_AT_MOST_ZERO, "bounds") and value is not None and value is not False:
            raise OptigateError(f"the variable {variable.name()} is {attribute}, which is not supported")
    low, high = _limits(variable)
    return Variable(size=variable.shape or None, min=low, max=high)


def _moving_bounds(model: Any) -> list[Any]:
    """The variables' bounds that are expressions, as constraints."""
    constraints = []
    for variable in model.variables():
        low, high = _bounds(variable)
        if _is_expression(low):
            constraints.append(variable >= low)
        if _is_expression(high):
            constraints.append(variable <= high)
    return constraints


def _parameters(
    model: Any, ranges: Mapping[str, tuple[ArrayLike, ArrayLike]], samples: Mapping[str, ArrayLike]
) -> dict[str, Parameter]:
    live = {parameter.name(): parameter for parameter in _live_parameters(model)}
    for key in (*ranges, *samples):
        if key not in live:
            raise unknown("parameter", key, live)
    declared = {}
    for key, parameter in live.items():
        with located(f"parameter {key}"):
            limits = ranges.get(key, _limits(parameter))
            if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
                raise OptigateError("a range is a pair (min, max)")
            declared[key] = Parameter(
                size=parameter.shape or None,
                value=parameter.value,
                min=limits[0],
                max=limits[1],
                samples=samples.get(key),
            )
            if Input.of(declared[key]).value is None:
                raise OptigateError("give it a value, a range or samples")
    return declared
