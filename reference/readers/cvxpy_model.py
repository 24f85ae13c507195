"""CVXPY linear and quadratic programs as problems."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optigate.reference.problem.declarations import Input, Parameter, Variable
from optigate.reference.problem.problem import Problem
from optigate.reference.support.errors import OptigateError, located, unknown

_VECTORS, _MATRICES = ("q", "b", "G", "offset"), ("P", "A", "F")


class _Canonical:
    """CVXPY's data for: minimise ½z'Pz + q'z + offset with A·z = b and F·z <= G."""

    def __init__(self, model: Any, values: Mapping[Any, Any]) -> None:
        for parameter, value in values.items():
            parameter.save_value(np.reshape(value, parameter.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.raw, _, inverse = model.get_problem_data("OSQP")
        self.data = {key: sparse.csr_array(self.raw[key]) for key in _MATRICES}
        self.data |= {key: np.ravel(self.raw[key]).astype(np.float64) for key in _VECTORS[:3]}
        self.data["offset"] = np.ravel(inverse[-1]["offset"]).astype(np.float64)


def _plain(model: Any) -> tuple[Any, dict[str, Any]]:
    """The model with its variables' attributes written as constraints, so that CVXPY keeps the variables."""
    import cvxpy

    twins, constraints = {}, []
    for variable in model.variables():
        twin = twins[id(variable)] = cvxpy.Variable(variable.shape, name=variable.name())
        for attribute, value in variable.attributes.items():
            if attribute in ("nonneg", "pos", "nonpos", "neg") and value:
                constraints.append(twin >= 0 if attribute in ("nonneg", "pos") else twin <= 0)
            elif attribute == "bounds" and value is not None:
                for sign, bound in zip((-1, 1), value, strict=True):
                    if isinstance(bound, cvxpy.Expression):
                        constraints.append(sign * twin <= sign * bound)
                    elif (real := np.isfinite(limit := np.broadcast_to(bound, twin.shape).ravel())).any():
                        constraints.append(sign * twin.flatten(order="C")[real] <= sign * limit[real])
            elif value is not None and value is not False:
                raise OptigateError(f"the variable {variable.name()} is {attribute}, which is not supported")
    names = {twin.name(): twin for twin in twins.values()}
    if len(names) < len(twins):
        raise OptigateError("two variables share a name")
    constraints += [constraint.tree_copy(twins) for constraint in model.constraints]
    return cvxpy.Problem(model.objective.tree_copy(twins), constraints), names


def _slopes(model: Any, base: _Canonical, values: dict[Any, Any], parameter: Any) -> dict[str, Any]:
    """How each vector of the data moves with one parameter, which must leave the matrices alone."""
    unit = (float(np.abs(values[parameter]).max()) or 1.0) * (-1 if parameter.is_nonpos() else 1)
    probes = np.vstack([np.eye(parameter.size), np.random.default_rng(0).uniform(0.1, 0.9, parameter.size)])
    changes: dict[str, list[Any]] = {key: [] for key in _VECTORS}
    for probe in probes:
        moved = _Canonical(model, values | {parameter: values[parameter] + unit * probe}).data
        if any(moved[key].shape != base.data[key].shape or (moved[key] != base.data[key]).nnz for key in _MATRICES):
            raise OptigateError(f"the parameter {parameter.name()} is inside a matrix; only vectors can be inputs")
        for key in _VECTORS:
            with np.errstate(invalid="ignore"):
                changes[key].append(np.nan_to_num(moved[key] - base.data[key]) / unit)
    slopes = {key: np.array(rows[:-1]).T for key, rows in changes.items()}
    if not all(np.allclose(slopes[key] @ probes[-1], changes[key][-1], rtol=1e-7, atol=1e-9) for key in _VECTORS):
        raise OptigateError(f"the data is not affine in the parameter {parameter.name()}; make that term the parameter")
    return slopes


def from_cvxpy(
    model: Any,
    *,
    ranges: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    samples: Mapping[str, ArrayLike] | None = None,
    name: str = "problem",
) -> Problem:
    """A CVXPY LP or QP as a problem. Its parameters become the core's inputs, under their own names.

    Give each parameter a value, `ranges[name] = (min, max)` or `samples[name]` with one row each. Variables
    that CVXPY adds, as for `norm1`, come back as `auxiliary`.
    """
    try:
        import cvxpy
    except ImportError:
        raise OptigateError("CVXPY is not installed; run: pip install 'optigate[cvxpy]'") from None
    if not isinstance(model, cvxpy.Problem):
        raise OptigateError(f"expected a cvxpy.Problem, found {type(model).__name__}")
    if not model.is_qp():
        raise OptigateError("the CVXPY problem is not a convex linear or quadratic program")
    plain, variables = _plain(model)
    live, ranges, samples = plain.parameters(), ranges or {}, samples or {}
    for stranger in {*ranges, *samples} - {parameter.name() for parameter in live}:
        raise unknown("parameter", stranger, [parameter.name() for parameter in live])
    declared, values, saved = {}, {}, {parameter: parameter.value for parameter in live}
    for parameter in live:
        key = parameter.name()
        low, high = ranges.get(key, (0.0 if parameter.is_nonneg() else None, 0.0 if parameter.is_nonpos() else None))
        with located(f"parameter {key}"):
            if key in declared:
                raise OptigateError("two parameters have this name")
            declared[key] = Parameter(
                size=parameter.shape or None,
                value=parameter.value,
                min=low,
                max=high,
                samples=samples.get(key),
            )
            if (value := Input.of(declared[key]).value) is None:
                raise OptigateError("give it a value, a range or samples")
        values[parameter] = value
    try:
        base = _Canonical(plain, values)
        slopes = {parameter: _slopes(plain, base, values, parameter) for parameter in live}
        together = _Canonical(plain, {p: 1.5 * value + 0.25 * (-1) ** p.is_nonpos() for p, value in values.items()})
        for key in _VECTORS if len(live) > 1 else ():
            expected = base.data[key] + sum(
                slopes[p][key] @ (0.5 * v + 0.25 * (-1) ** p.is_nonpos()) for p, v in values.items()
            )
            if not np.allclose(together.data[key], expected, rtol=1e-7, atol=1e-9):
                raise OptigateError(f"the parameters {', '.join(declared)} multiply each other; make the product one")
    finally:
        for parameter, value in saved.items():
            parameter.save_value(value)
    return _assemble(name, isinstance(model.objective, cvxpy.Maximize), base, variables, declared, values, slopes)


def _assemble(
    name: str,
    maximise: bool,
    base: _Canonical,
    variables: dict[str, Any],
    parameters: dict[str, Parameter],
    values: dict[Any, Any],
    slopes: dict[Any, dict[str, Any]],
) -> Problem:
    constants: dict[str, Any] = {}
    size, first = base.data["P"].shape[0], base.raw["param_prob"].var_id_to_col

    def constant(value: Any) -> str:
        constants[key := f"_data{len(constants)}"] = value
        return key

    def times(matrix: Any, title: str, shape: tuple[int, ...]) -> str:
        """matrix times the row-major entries of `title`."""
        matrix, quoted = sparse.csc_array(matrix), f"`{title}`"
        if len(shape) < 2:
            return f"{constant(matrix)} @ {quoted if shape else f'[{quoted}]'}"
        return " + ".join(
            f"{constant(matrix[:, i * shape[1] : (i + 1) * shape[1]])} @ {quoted}[{i}]" for i in range(shape[0])
        )

    places = {key: first[v.id] + np.arange(v.size).reshape(v.shape, order="F").ravel() for key, v in variables.items()}
    shapes = {key: variable.shape for key, variable in variables.items()}
    if len(extra := np.setdiff1d(np.arange(size), np.concatenate(list(places.values())))):
        places["auxiliary"], shapes["auxiliary"] = extra, (len(extra),)
    identity = sparse.eye_array(size, format="csc")
    z = "(" + " + ".join(times(identity[:, places[key]], key, shapes[key]) for key in places) + ")"

    def vector(key: str) -> str:
        fixed = base.data[key] - sum(slope[key] @ values[p] for p, slope in slopes.items())
        moving = [times(slope[key], p.name(), p.shape) for p, slope in slopes.items() if slope[key].any()]
        return (
            "("
            + " + ".join([constant(np.where(np.abs(fixed) < 1e-13 * np.abs(base.data[key]), 0.0, fixed)), *moving])
            + ")"
        )

    objective = f"0.5 * ({z} @ ({constant(base.data['P'])} @ {z})) + {vector('q')} @ {z} + sum{vector('offset')}"
    rows = [
        f"{constant(base.data[matrix])} @ {z} {relation} {vector(side)}"
        for matrix, relation, side in (("A", "==", "b"), ("F", "<=", "G"))
        if len(base.data[side])
    ]
    return Problem(
        name=name,
        minimize=None if maximise else objective,
        maximize=f"-({objective})" if maximise else None,
        subject_to=rows,
        variables={key: Variable(size=shape or None) for key, shape in shapes.items()},
        constants=constants,
        parameters=parameters,
    )
