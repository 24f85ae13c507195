"""MPS, QPS and LP files, through HiGHS."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from optigate.reference.problem.declarations import Parameter, Variable, case_rows
from optigate.reference.problem.problem import Problem
from optigate.reference.support import limits
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import OptigateError, located, unknown

from .data import read_array, suffix
from .mps_text import SPACE, checked_mps
from .text import read_text

SUFFIXES = (".mps", ".qps", ".sif", ".lp")
PARTS = ("objective", "rhs", "bounds")
Varying = Mapping[str, Any]
"""For each part that is an input of the core: a relative range, an array of samples, or a file of them."""


def _read(path: Path) -> Any:
    text, is_lp = read_text(path), suffix(path) == ".lp"
    if is_lp:
        text = text.translate(str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "\xa0": " "}))
        text = re.sub(r"(?im)^(\s*m(?:in|ax)imi)se\b", r"\1ze", text)
        if not re.match(r"(?i)\s*(min|max)", re.sub(r"\\.*|/\*(?s:.*?)\*/", "", text)):
            raise OptigateError("an LP file starts with Minimize or Maximize")
        if not re.search(r"(?im)^\s*end\s*$", text):
            raise OptigateError("the file ends without End; it may be cut short")
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "problem.lp" if is_lp else "problem.mps"), Path(folder, "log")
        copy.write_text(text if is_lp else checked_mps(text), encoding="utf-8")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        complaints = re.findall(
            r"(?m)^(?:ERROR|WARNING): *(.*)", log.read_text(errors="replace").replace(str(copy), path.name)
        )
    if status == highspy.HighsStatus.kError or not highs.getNumCol():
        raise OptigateError(f"HiGHS cannot read it: {complaints[0] if complaints else 'check its syntax'}")
    return highs.getModel()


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
            varying = read_array(Path(varying), default_key=name, columns=len(value))
        return Parameter(size=len(value), value=value, samples=case_rows(varying, value.shape))


def _picker(chosen: Any) -> Any:
    return sparse.eye_array(len(chosen), format="csr")[chosen]


def read_standard_form(path: Path, varying: Varying) -> Problem:
    """Minimise or maximise ½x'Px + objective'x + offset, with rows and bounds."""
    for part in set(varying) - set(PARTS):
        raise unknown("part", part, PARTS)
    model = _read(path)
    lp, size = model.lp_, model.lp_.num_col_
    names = [name.replace(SPACE, " ") for name in lp.col_names_]
    if discrete := [
        n for n, kind in zip(names, lp.integrality_, strict=False) if kind != highspy.HighsVarType.kContinuous
    ]:
        listed = ", ".join(discrete[:5]) + (f" and {len(discrete) - 5} more" if len(discrete) > 5 else "")
        raise OptigateError(f"integer variables are not supported: {listed}")
    if size > limits.VARIABLES or lp.num_row_ > limits.ROWS:
        raise OptigateError(
            f"{size:,} variables and {lp.num_row_:,} rows "
            f"are past the limits of {limits.VARIABLES:,} and {limits.ROWS:,}"
        )
    a = sparse.csc_array(
        (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, size), np.float64
    ).tocsr()
    low, high, least, most = (
        np.array(v, dtype=np.float64) for v in (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
    )
    if (crossed := np.flatnonzero(least > most)).size:
        i = crossed[0]
        raise OptigateError(f"the lower bound of {names[i]} ({least[i]:g}) is above its upper bound ({most[i]:g})")
    data: dict[str, Any] = {"offset": lp.offset_, "objective": np.array(lp.col_cost_)}
    objective = "objective @ x + offset"
    if model.hessian_.dim_:
        half = sparse.csc_array((model.hessian_.value_, model.hessian_.index_, model.hessian_.start_), (size, size))
        data["P"], objective = (
            half + half.T - sparse.diags_array(half.diagonal()),
            f"0.5 * (x @ P @ x) + {objective}",
        )
    data["rhs"] = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, 0.0))
    rows, equal = [], low == high
    for kind, relation, chosen in (
        ("equal", "==", equal),
        ("below", "<=", ~equal & (high < np.inf)),
        ("above", ">=", ~equal & (low > -np.inf)),
    ):
        if chosen.any():
            data |= {f"A_{kind}": a[chosen], f"rows_{kind}": _picker(chosen)}
            data[f"range_{kind}"] = ((low if kind == "above" else high) - data["rhs"])[chosen]
            rows.append(f"A_{kind} @ x {relation} rows_{kind} @ rhs + range_{kind}")
    box: list[Any] = [least, most]
    if "bounds" in varying:  # The finite lower bounds, then the finite upper ones of variables that are not fixed.
        has = np.concatenate([np.isfinite(least), np.isfinite(most) & (least != most)])
        spread, data["bounds"] = _picker(has).T.tocsr(), np.concatenate(box)[has]
        data |= {
            "L": spread[:size],
            "U": spread[size:] + sparse.diags_array(1.0 * (least == most)) @ spread[:size],
        }
        data |= {
            "no_lower": np.where(np.isinf(least), least, 0.0),
            "no_upper": np.where(np.isinf(most), most, 0.0),
        }
        box = ["L @ bounds + no_lower", "U @ bounds + no_upper"]
    parameters = {part: _parameter(part, data.pop(part), varying[part]) for part in PARTS if part in varying}
    maximise = lp.sense_ == highspy.ObjSense.kMaximize
    return Problem(
        name=Path(re.sub(r"(?i)\.gz$", "", path.name)).stem,
        minimize=None if maximise else objective,
        maximize=objective if maximise else None,
        subject_to=rows,
        variables={"x": Variable(size=size, min=box[0], max=box[1], start=0.0, labels=names)},
        constants={name: value for name, value in data.items() if name != "rhs" or len(value)},
        parameters=parameters,
    )
