"""Problems from MPS, QPS and LP files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from optigate.problem.declarations import Parameter, Variable, case_rows
from optigate.problem.problem import Problem
from optigate.support.arrays import Bools, Floats, Sparse
from optigate.support.errors import OptigateError, located, unknown

from .data import Samples, read_array, suffix
from .listing import StandardForm, standard_form
from .lp_text import read_lp
from .mps_text import read_mps
from .text import read_text

SUFFIXES = (".mps", ".qps", ".sif", ".lp")
PARTS = ("objective", "rhs", "bounds")
Varying = Mapping[str, Any]
"""For each part that is an input of the core: a relative range, an array of samples, or a file of them."""


def read_arrays(path: Path) -> StandardForm:
    read = read_lp if suffix(path) == ".lp" else read_mps
    return standard_form(read(read_text(path)))


def read_standard_form(path: Path, varying: Varying) -> Problem:
    """The file's problem in one variable `x`, whose entries carry the columns' names."""
    for part in set(varying) - set(PARTS):
        raise unknown("part", part, PARTS)
    form = read_arrays(path)
    data: dict[str, Any] = {"offset": form.offset, "objective": form.costs}
    objective = "objective @ x + offset"
    if form.hessian is not None:
        data["P"] = form.hessian
        objective = f"0.5 * (x @ P @ x) + {objective}"
    constraints, row_data = _rows(form)
    data |= row_data
    lower: Floats | str = form.lower
    upper: Floats | str = form.upper
    if "bounds" in varying:
        data |= _bound_data(form)
        lower = "L @ bounds + no_lower"
        upper = "U @ bounds + no_upper"
    parameters = {part: _parameter(part, data.pop(part), varying[part]) for part in PARTS if part in varying}
    return Problem(
        name=Path(re.sub(r"(?i)\.gz$", "", path.name)).stem,
        minimize=None if form.maximise else objective,
        maximize=objective if form.maximise else None,
        subject_to=constraints,
        variables={"x": Variable(size=len(form.names), min=lower, max=upper, start=0.0, labels=form.names)},
        constants={name: value for name, value in data.items() if name != "rhs" or len(value)},
        parameters=parameters,
    )


def _rows(form: StandardForm) -> tuple[list[str], dict[str, Any]]:
    """The constraints and their constants. Each row has one entry of `rhs`, with which both its limits move."""
    low = form.row_lower
    high = form.row_upper
    rhs = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, 0.0))
    equal = low == high
    constraints = []
    data: dict[str, Any] = {"rhs": rhs}
    for kind, relation, limit, chosen in (
        ("equal", "==", high, equal),
        ("below", "<=", high, ~equal & (high < np.inf)),
        ("above", ">=", low, ~equal & (low > -np.inf)),
    ):
        if chosen.any():
            data[f"A_{kind}"] = form.matrix[chosen]
            data[f"rows_{kind}"] = _picker(chosen)
            data[f"range_{kind}"] = (limit - rhs)[chosen]
            constraints.append(f"A_{kind} @ x {relation} rows_{kind} @ rhs + range_{kind}")
    return constraints, data


def _bound_data(form: StandardForm) -> dict[str, Any]:
    """`bounds` lists the finite lower bounds, then the finite upper ones of the variables that are not fixed."""
    size = len(form.names)
    fixed = form.lower == form.upper
    listed = np.concatenate([np.isfinite(form.lower), np.isfinite(form.upper) & ~fixed])
    spread = _picker(listed).T.tocsr()
    return {
        "bounds": np.concatenate([form.lower, form.upper])[listed],
        "L": spread[:size],
        "U": spread[size:] + sparse.diags_array(1.0 * fixed) @ spread[:size],
        "no_lower": np.where(np.isinf(form.lower), form.lower, 0.0),
        "no_upper": np.where(np.isinf(form.upper), form.upper, 0.0),
    }


def _picker(chosen: Bools) -> Sparse:
    """The matrix that picks the chosen entries of a vector."""
    return sparse.eye_array(len(chosen), format="csr")[chosen]


def _parameter(name: str, value: Floats, varying: Any) -> Parameter:
    with located(f"parameter {name}"):
        if not len(value):
            raise OptigateError("the problem has none")
        if isinstance(varying, int | float):
            if not 0 < varying < np.inf:
                raise OptigateError(f"a relative range must be positive, found {varying}")
            reach = varying * np.abs(value)
            return Parameter(size=len(value), value=value, min=value - reach, max=value + reach)
        if isinstance(varying, str | Path):
            varying = read_array(Path(varying), name=name, samples=Samples(value.shape))
        return Parameter(size=len(value), value=value, samples=case_rows(varying, value.shape))
