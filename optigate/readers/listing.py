"""A linear or quadratic program as an MPS or LP file lists it, and its way through HiGHS.

HiGHS's readers skip or misread what they do not expect. So they get only what was checked, in one order and under
made-up names, and what comes back is held against the listing.
"""

from __future__ import annotations

import math
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from optigate.support import limits
from optigate.support.arrays import Floats, Sparse
from optigate.support.errors import OptigateError

_SMALLEST = 1e-12  # HiGHS drops matrix entries up to this size, and cannot be told to keep smaller ones.
_INFINITE = 1e20  # From this size on, HiGHS and most other readers take a limit to be infinite.
_NAMED = 5  # The most variables that a message names.


@dataclass
class Column:
    """A variable. A bound is None until the file gives it, and then defaults to 0 <= x."""

    index: int
    cost: float = 0.0
    entries: dict[int, float] = field(default_factory=dict)
    lower: float | None = None
    upper: float | None = None
    integer: bool = False


@dataclass
class Constraint:
    """A row in MPS's terms: its `kind` is L, G or E, and a `range` gives it a second limit."""

    kind: str
    rhs: float = 0.0
    range: float | None = None


@dataclass
class Listing:
    """The objective is costs'x + ½x'Px + offset. `hessian` has P's lower triangle, by column and row."""

    maximise: bool = False
    offset: float = 0.0
    columns: dict[str, Column] = field(default_factory=dict)
    rows: list[Constraint] = field(default_factory=list)
    hessian: dict[tuple[int, int], float] = field(default_factory=dict)

    def column(self, name: str) -> Column:
        """The variable of this name, which is added if it is new."""
        if name not in self.columns:
            if len(self.columns) == limits.VARIABLES:
                raise OptigateError(f"the variables are past the limit of {limits.VARIABLES:,}")
            self.columns[name] = Column(len(self.columns))
        return self.columns[name]

    def add_row(self, row: Constraint) -> int:
        if len(self.rows) == limits.ROWS:
            raise OptigateError(f"the rows are past the limit of {limits.ROWS:,}")
        self.rows.append(row)
        return len(self.rows) - 1

    def bound(self, name: str, *, lower: float | None = None, upper: float | None = None) -> None:
        """Set a variable's bounds. A finite one is given once, since readers differ on which of two counts."""
        column = self.columns[name]
        for side, value in (("lower", lower), ("upper", upper)):
            earlier = getattr(column, side)
            if value is None:
                continue
            if earlier not in (None, value) and abs(earlier) < _INFINITE:
                raise OptigateError(f"{name} has two {side} bounds, {earlier:g} and {value:g}; keep one")
            setattr(column, side, value)


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardForm:
    """Minimise or maximise ½x'Px + costs'x + offset, with row_lower <= Ax <= row_upper and lower <= x <= upper."""

    names: list[str]
    maximise: bool
    offset: float
    costs: Floats
    hessian: Sparse | None
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


def standard_form(listing: Listing) -> StandardForm:
    """The listing as arrays."""
    _check(listing)
    model = _through_highs(_mps_text(listing))
    lp = model.lp_
    size = len(listing.columns)
    entries = {(row, c.index): value for c in listing.columns.values() for row, value in c.entries.items()}
    if list(lp.col_names_) != [f"c{index}" for index in range(size)] or lp.num_row_ != len(listing.rows):
        raise OptigateError(
            f"the file has {size} variables and {len(listing.rows)} rows; HiGHS read {lp.num_col_} and {lp.num_row_}"
        )
    half = _matrix(model.hessian_, listing.hessian, (size, size), transposed=True)
    return StandardForm(
        names=list(listing.columns),
        maximise=listing.maximise,
        offset=listing.offset,
        costs=np.array(lp.col_cost_),
        hessian=half + half.T - sparse.diags_array(half.diagonal()) if half.nnz else None,
        matrix=_matrix(lp.a_matrix_, entries, (lp.num_row_, size)),
        row_lower=np.array(lp.row_lower_, dtype=np.float64),
        row_upper=np.array(lp.row_upper_, dtype=np.float64),
        lower=np.array(lp.col_lower_, dtype=np.float64),
        upper=np.array(lp.col_upper_, dtype=np.float64),
    )


def _check(listing: Listing) -> None:
    if not listing.columns:
        raise OptigateError("the file has no variables")
    if integers := [name for name, column in listing.columns.items() if column.integer]:
        more = f" and {len(integers) - _NAMED} more" if len(integers) > _NAMED else ""
        raise OptigateError(f"integer variables are not supported: {', '.join(integers[:_NAMED])}{more}")
    for name, column in listing.columns.items():
        lower, upper = _bounds(column)
        if lower > upper:
            raise OptigateError(f"the lower bound of {name} ({lower:g}) is above its upper bound ({upper:g})")
        if not abs(column.cost) < _INFINITE:
            raise OptigateError(f"the cost of {name} ({column.cost:g}) counts as infinite")


def _bounds(column: Column) -> tuple[float, float]:
    return column.lower or 0.0, math.inf if column.upper is None else column.upper


def _mps_text(listing: Listing) -> str:
    columns = listing.columns.values()
    lines = ["NAME", "ROWS", " N cost"]
    lines += [f" {row.kind} r{index}" for index, row in enumerate(listing.rows)]
    lines.append("COLUMNS")
    for column in columns:
        lines.append(f" c{column.index} cost {column.cost!r}")
        lines += [f" c{column.index} r{row} {v!r}" for row, v in column.entries.items() if abs(v) > _SMALLEST]
    lines.append("RHS")
    lines += [f" set r{index} {row.rhs!r}" for index, row in enumerate(listing.rows)]
    lines.append("RANGES")
    lines += [f" set r{index} {row.range!r}" for index, row in enumerate(listing.rows) if row.range is not None]
    lines.append("BOUNDS")
    for column in columns:
        lower, upper = _bounds(column)
        lines.append(f" MI set c{column.index}" if lower <= -_INFINITE else f" LO set c{column.index} {lower!r}")
        lines.append(f" PL set c{column.index}" if upper >= _INFINITE else f" UP set c{column.index} {upper!r}")
    if quadratic := [f" c{i} c{j} {v!r}" for (i, j), v in sorted(listing.hessian.items()) if abs(v) > _SMALLEST]:
        lines += ["QUADOBJ", *quadratic]
    return "\n".join([*lines, "ENDATA\n"])


def _through_highs(text: str) -> Any:
    """HiGHS's model of an MPS text. Any complaint is a refusal, since it means that something was left out."""
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", _SMALLEST)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "problem.mps")
        log = Path(folder, "log")
        copy.write_text(text, encoding="ascii")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        complaints = re.findall(r"(?m)^(?:ERROR|WARNING): *(.*)", log.read_text(errors="replace"))
    if complaints or status == highspy.HighsStatus.kError:
        raise OptigateError(f"HiGHS cannot take it as written: {complaints[0] if complaints else 'no cause given'}")
    return highs.getModel()


def _matrix(
    read: Any, listed: dict[tuple[int, int], float], shape: tuple[int, int], *, transposed: bool = False
) -> Sparse:
    """A matrix that HiGHS `read`, with the entries that are too small for it put back."""
    matrix = sparse.csr_array(shape)
    if len(read.value_):
        matrix = sparse.csc_array((read.value_, read.index_, read.start_), shape, np.float64).tocsr()
        matrix.eliminate_zeros()
    expected = sum(abs(value) > _SMALLEST for value in listed.values())
    if matrix.nnz != expected:
        raise OptigateError(f"the file has {expected} entries in a matrix, and HiGHS read {matrix.nnz}")
    if small := {place: value for place, value in listed.items() if 0 < abs(value) <= _SMALLEST}:
        indices = np.transpose(list(small))
        matrix += sparse.csr_array((list(small.values()), tuple(indices[::-1] if transposed else indices)), shape)
    return matrix
