"""The symmetric tableau of a quadratic program, before any pivot.

Each row has a value v. A free row's value is that of its constraint, and an active row's is its bound plus
`unit` times its multiplier. With constant matrices, all rows start free at the unconstrained optimum, and the
tableau is C·P⁻¹·C'. Otherwise the variables' own rows start active at zero, the tableau is [[-P, C'], [C, 0]], and
the core inverts P by dropping those rows first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from optigate.graph.algebra import as_linear, concatenate, lift, matvec
from optigate.graph.nodes import Evaluator, Node, Source
from optigate.problem.model import Cases, count, same_entries
from optigate.support.arrays import Bools, Floats, Ints

from .affine import Matrix, varies
from .program import MOST_ROWS, QuadraticProgram, Unsuited


@dataclass(frozen=True, eq=False)
class CaseData:
    """A tableau's nodes in numbers, with one row per case."""

    entries: Floats
    start: Floats
    lower: Floats
    upper: Floats
    slack: Floats

    def pick(self, chosen: Bools) -> CaseData:
        return CaseData(*(rows[chosen] for rows in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Start:
    """A tableau that is already pivoted to the active set `sides`, so that a solve may begin near its answer.

    From the rows' unconstrained values v, its own are `response`·v + `bias`. Its merit for a case is the dual
    objective at its fixed multipliers: `multipliers`·v + `offset`.
    """

    sides: Ints
    multipliers: Floats
    offset: float
    constant: Floats
    response: Floats
    bias: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Tableau:
    """The tableau is `constant` plus `varying`, which lists only the lower triangle.

    The first `forced` rows start active, and only the first `pivotable` ever switch. An `equal` row is never
    dropped. Entry i of the answer is the value of the row `outputs[i]` over that row's `scale`. An output
    past the last row is the multiplier of the row that is `size` before it.
    Of the violated rows, the one whose violation times its `priority` is greatest enters first.

    Attributes:
        longest_step: No step of a feasible case is as long. It is a power of two, or infinite.
        value_scale: What all values were multiplied by, beside their rows' own factors.
        least_pivot: A smaller pivot counts as zero.
        bold_steps, bold_pivot: A solve is bold for so many steps, where the pivot is at least so large.
        stored: The multipliers of each stored start, in a row. They are zero at its free rows.
    """

    parameters: tuple[Source, ...]
    constant: Floats
    varying: Matrix
    start: Node
    lower: Node
    upper: Node
    slack: Node
    limits: tuple[Source, ...]
    equal: Bools
    forced: int
    pivotable: int
    outputs: Ints
    scale: Floats
    priority: Floats
    longest_step: float
    stored: Floats
    unit: float = 1.0
    value_scale: float = 1.0
    least_pivot: float = 0.0
    bold_steps: int = 0
    bold_pivot: float = 0.0

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def output_scale(self) -> Floats:
        """Each output's word over its value. A multiplier's word is halved, so that it always fits."""
        return np.concatenate([self.scale, self.unit * self.value_scale**2 / self.scale / 2])[self.outputs]

    def start_at(self, multipliers: Floats) -> Start:
        """The start whose active rows are those with a multiplier. Their bounds must be constants."""
        active = np.flatnonzero(multipliers)
        held = multipliers[active]
        bounds = np.where(held > 0, as_linear(self.upper).bias[active], as_linear(self.lower).bias[active])
        block = self.constant[np.ix_(active, active)]
        identity = np.eye(self.size)
        columns = (self.constant - self.unit * identity)[:, active]
        pulls = np.linalg.solve(block, columns.T).T
        return Start(
            sides=np.sign(multipliers).astype(np.int64),
            multipliers=multipliers,
            offset=float(-held @ (bounds + block @ held / 2)),
            constant=self.constant - pulls @ columns.T,
            response=identity - pulls @ identity[active],
            bias=pulls @ bounds,
        )

    @cached_property
    def starts(self) -> list[Start]:
        """The cold one, and then those that are stored."""
        return [self.start_at(multipliers) for multipliers in (np.zeros(self.size), *self.stored)]

    def cold(self) -> Tableau:
        """Without the stored starts."""
        return replace(self, stored=self.stored[:0])

    def merits(self, values: Floats) -> Floats:
        """Of each start, for each case's unconstrained `values`. The greatest is chosen."""
        return np.column_stack([values @ start.multipliers + start.offset for start in self.starts])

    def data(self, cases: Cases) -> CaseData:
        nodes = self.varying.entries, self.start, self.lower, self.upper, self.slack
        values = Evaluator(*nodes)({source: cases[source.name] for source in self.parameters})
        return CaseData(*(np.array(np.broadcast_to(rows, (count(cases), rows.shape[1]))) for rows in values))

    def scaled(self, rows: Floats | float = 1.0, multipliers: float = 1.0, values: float = 1.0) -> Tableau:
        """The same program with its rows, its multipliers' unit and all its values times these factors."""
        factors = np.broadcast_to(rows, self.size)
        first = np.where(np.arange(self.size) < self.forced, multipliers / factors, factors)
        varying = self.varying
        return replace(
            self,
            constant=self.constant * first * first[:, None],
            varying=replace(varying, entries=varying.entries * (first[varying.rows] * first[varying.columns])),
            start=self.start * (first * values),
            lower=self.lower * (factors * values),
            upper=self.upper * (factors * values),
            scale=self.scale * factors * values,
            longest_step=self.longest_step * values,
            stored=self.stored * values / factors,
            unit=self.unit * multipliers,
            value_scale=self.value_scale * values,
            least_pivot=self.least_pivot * float(factors.max()) ** 2,
            bold_pivot=self.bold_pivot * float(factors.max()) ** 2,
        )


def _inverted(program: QuadraticProgram, order: Ints) -> tuple[Floats, Node]:
    """C·P⁻¹·C', and the rows' values at the unconstrained optimum."""
    hessian = program.hessian.at({})[0]
    matrix = program.matrix.at({})[0][order]
    unit = 1 / np.sqrt(np.diagonal(hessian))
    factor = np.linalg.cholesky(hessian * unit * unit[:, None])
    half = scipy.linalg.solve_triangular(factor, (matrix * unit).T, lower=True)
    response = scipy.linalg.solve_triangular(factor.T, half).T * unit
    return half.T @ half, program.offset[order] - matvec(response, program.linear)


def _saddle(program: QuadraticProgram, order: Ints) -> Matrix:
    """The lower triangle of [[-P, C'], [C, 0]]. The first rows of `order` are the variables' own."""
    places = np.argsort(order)
    hessian = program.hessian.picked(program.hessian.rows >= program.hessian.columns)
    matrix = program.matrix.picked(places[program.matrix.rows] >= len(program.own_rows))
    return Matrix(
        (len(order), len(order)),
        np.concatenate([hessian.rows, places[matrix.rows]]),
        np.concatenate([hessian.columns, matrix.columns]),
        concatenate([-hessian.entries, matrix.entries]),
    )


def tableau_of(program: QuadraticProgram) -> Tableau:
    """The rows that start active come first, then those with bounds, and last those that are only outputs."""
    size = program.matrix.shape[0]
    if size > MOST_ROWS:
        raise Unsuited(f"takes up to {MOST_ROWS} inequalities and outputs, and found {size}")
    forced = len(program.own_rows)
    others = np.setdiff1d(np.arange(size), program.own_rows)
    order = np.concatenate([program.own_rows, others[np.argsort(~program.bounded[others], kind="stable")]])
    if forced:
        saddle = _saddle(program, order)
        fixed = replace(saddle, entries=lift(as_linear(saddle.entries).bias))
        triangle = fixed.at({})[0]
        constant = triangle + np.tril(triangle, -1).T
        varying = replace(saddle, entries=saddle.entries - fixed.entries).picked(varies(saddle.entries))
        start = concatenate([-program.linear, program.offset[order[forced:]]])
    else:
        constant, start = _inverted(program, order)
        varying = Matrix.of(np.zeros((size, size)))
    return Tableau(
        parameters=program.parameters,
        constant=constant,
        varying=varying,
        start=start,
        lower=program.lower[order],
        upper=program.upper[order],
        slack=program.slack,
        limits=program.limits,
        equal=same_entries(program.lower, program.upper)[order],
        forced=forced,
        pivotable=max(forced + int(program.bounded[others].sum()), 1),
        outputs=np.append(np.argsort(order)[program.outputs], size + np.argsort(order)[program.priced]),
        scale=np.ones(size),
        priority=np.ones(size),
        longest_step=program.longest_step,
        stored=np.zeros((0, size)),
    )
