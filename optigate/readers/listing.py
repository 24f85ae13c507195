"""A linear or quadratic program as an MPS or LP file lists it, and the same as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from optigate.support import limits
from optigate.support.arrays import Floats, Sparse
from optigate.support.errors import OptigateError

_INFINITE = 1e20  # From this size on, most readers take a limit to be infinite.
_HUGE = 1e15  # Beside a coefficient of this size, float64 loses one of size 1.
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

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower or 0.0, math.inf if self.upper is None else self.upper


@dataclass
class Constraint:
    """A row in MPS's terms: its `kind` is L, G or E, and a `range` gives it a second limit."""

    kind: str
    rhs: float = 0.0
    range: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The second limit is on the side that L or G leaves open. For E, the sign of the range gives the side."""
        if self.kind == "E":
            other = self.rhs + (self.range or 0.0)
        else:
            width = math.inf if self.range is None else abs(self.range)
            side = 1 if self.kind == "G" else -1
            other = side * width if math.isinf(width) else self.rhs + side * width
        return min(self.rhs, other), max(self.rhs, other)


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
    columns = listing.columns.values()
    size = len(columns)
    entries = {(row, column.index): value for column in columns for row, value in column.entries.items()}
    half = _matrix(listing.hessian, (size, size))
    row_lower, row_upper = _limits([row.bounds for row in listing.rows])
    lower, upper = _limits([column.bounds for column in columns])
    return StandardForm(
        names=list(listing.columns),
        maximise=listing.maximise,
        offset=listing.offset,
        costs=np.array([column.cost for column in columns]),
        hessian=half + half.T - sparse.diags_array(half.diagonal()) if half.nnz else None,
        matrix=_matrix(entries, (len(listing.rows), size)),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=lower,
        upper=upper,
    )


def _check(listing: Listing) -> None:
    if not listing.columns:
        raise OptigateError("the file has no variables")
    if integers := [name for name, column in listing.columns.items() if column.integer]:
        more = f" and {len(integers) - _NAMED} more" if len(integers) > _NAMED else ""
        raise OptigateError(f"integer variables are not supported: {', '.join(integers[:_NAMED])}{more}")
    for name, column in listing.columns.items():
        _check_bounds(name, *column.bounds)
        if not abs(column.cost) < _INFINITE:
            raise OptigateError(f"the cost of {name} ({column.cost:g}) counts as infinite")
    for number, row in enumerate(listing.rows, 1):
        _check_bounds(f"constraint {number}", *row.bounds)
    names = list(listing.columns)
    linear = [(name, value) for name, column in listing.columns.items() for value in column.entries.values()]
    quadratic = [(names[index], value) for (index, _), value in listing.hessian.items()]
    for name, value in linear + quadratic:
        if not abs(value) < _HUGE:
            raise OptigateError(f"a coefficient of {name} ({value:g}) is {_HUGE:g} or more in size; change its units")


def _check_bounds(name: str, lower: float, upper: float) -> None:
    if lower > upper:
        raise OptigateError(f"the lower bound of {name} ({lower:g}) is above its upper bound ({upper:g})")
    if not (lower < _INFINITE and upper > -_INFINITE):
        raise OptigateError(f"the bounds of {name} ({lower:g} and {upper:g}) leave it no finite value")


def _limits(bounds: list[tuple[float, float]]) -> tuple[Floats, Floats]:
    """The lower and the upper ones."""
    lower, upper = np.reshape(bounds, (-1, 2)).T
    return np.where(lower > -_INFINITE, lower, -np.inf), np.where(upper < _INFINITE, upper, np.inf)


def _matrix(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> Sparse:
    rows, columns = np.array(list(entries), dtype=np.int32).reshape(-1, 2).T
    matrix = sparse.csr_array((list(entries.values()), (rows, columns)), shape, np.float64)
    matrix.eliminate_zeros()
    return matrix
