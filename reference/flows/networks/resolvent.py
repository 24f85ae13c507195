"""The constant matrices of `splitting`.

With the inequalities, bounds, cones and kinks as rows C, their weights R and K = (P + C'RC)⁻¹ on the null space of
the equalities, the point nearest r is x = K·C'R·r + centre, and M = C·K·C'R. Where the problem has many
stages, neither matrix is formed, and `sweeps` applies them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from optigate.graph.algebra import as_linear, concatenate, gather, lift, matvec
from optigate.graph.calculus import split_affine
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Rows
from optigate.problem.presolve import box_rows, merge_rows
from optigate.reference.oracle.units import own_units
from optigate.support.arrays import Floats, Ints, Sparse, power_of_two
from optigate.support.matrices import cleaned, equilibrate, row_norms

from .blocks import Block, split
from .landscape import Landscape
from .stages import Factor, Stages, last_of, levels_of

# Shares of the largest value, below which a value is taken for float64 round-off.
_FLAT = 1e-9  # A curvature of the objective, or the part of a row that the equalities leave free.
_PARALLEL = 1e-13  # One minus the cosine between two rows.

DENSE_LIMIT = 600  # Variables plus rows, counting no more rows than variables, up to which M may be a dense matrix.
_MOST_ROWS = 4000  # Of such a matrix.
_STAGE_SIZE = 32  # Levels are joined to stages of about this many variables, which fill a core's multipliers.
_FEWEST_STAGES = 4
_SWEEPS_PAY = 4  # Sweeps take about twice the squares of the stages' sizes in products, and wait for each stage.
_WIDEST_STAGE = 300
# Over a long horizon, most rows never bind, and all of them together would stiffen the few that do.
_SELDOM = 0.1  # A kind of row that binds less often than this share of the busiest kind
_SELDOM_WEIGHT = 1 / 32  # gets this share of its weight.


@dataclass(frozen=True, eq=False)
class Maps:
    """The matrices at the row `weights`, which are the diagonal of R."""

    stages: Stages
    factors: list[Factor]
    matrix: Sparse
    weights: Floats

    @cached_property
    def centre(self) -> Node:
        return self.stages.minimiser(self.factors)

    @cached_property
    def readout(self) -> Floats:
        """K·C'R, of a problem with one stage."""
        (factor,) = self.factors
        return cleaned(factor.spread @ (self.matrix @ factor.spread).T * self.weights)

    @cached_property
    def step(self) -> Floats:
        """M, of a problem with one stage."""
        return cleaned(self.matrix @ self.readout)


@dataclass(frozen=True, eq=False)
class _Objective:
    """A quadratic objective, on the points that meet the equalities."""

    hessian: Sparse
    stages: Stages

    @staticmethod
    def of(land: Landscape, stage: Ints, equal: Rows, matrix: Sparse) -> _Objective:
        """`matrix` has all rows, and sets the units."""
        if land.model.quadratic is None:
            raise ValueError("the objective is not quadratic")
        hessian, q = land.model.quadratic
        units, _ = equilibrate(hessian / land.stiffness, matrix)
        return _Objective(hessian, Stages(stage, equal.matrix, equal.upper, q, units))

    @cached_property
    def factors(self) -> list[Factor]:
        return self.stages.factors(self.hessian)

    @cached_property
    def strictly_convex(self) -> bool:
        values = np.concatenate([np.linalg.eigvalsh(factor.curvature) for factor in self.factors])
        return not len(values) or bool(values.min() > _FLAT * values.max() > 0)

    def compliance(self, matrix: Sparse, land: Landscape) -> Floats:
        """How far each row moves under a unit force along it: diag(C P⁻¹ C'). Where P is flat, the rows stiffen it."""
        stages = self.stages
        lengths = row_norms(matrix.multiply(stages.units[None, :]))
        factors = self.factors
        if not self.strictly_convex:
            travel = np.linalg.norm(land.optima / stages.units, axis=1).max() or 1.0
            unit = matrix.multiply(1 / lengths[:, None])
            force = (land.gradient_norm or land.stiffness) * np.median(stages.units) / travel
            factors = stages.factors(self.hessian + force * unit.T @ unit)
        compliance = stages.compliance(factors, matrix)
        freedom = stages.compliance(stages.factors(sparse.diags_array(stages.units**-2.0)), matrix)
        movable = (np.sqrt(freedom) > _FLAT * lengths) & (compliance > 0)
        return np.where(movable, compliance, compliance[movable].max(initial=0.0) or 1.0)


@dataclass(frozen=True, eq=False)
class Resolvent:
    """C is `matrix`: the plain `rows`, and then those of the `blocks`, which add `offsets` to their C·x."""

    objective: _Objective
    rows: Rows
    blocks: tuple[Block, ...]
    matrix: Sparse
    offsets: Node
    weights: Floats
    activity: Floats  # For each plain row, the share of the cases in which it binds.

    @property
    def strictly_convex(self) -> bool:
        return self.objective.strictly_convex

    @property
    def staged(self) -> bool:
        return len(self.objective.stages.members) > 1

    @cached_property
    def row_stages(self) -> Ints:
        return last_of(self.matrix, self.objective.stages.stage)

    @cached_property
    def unconstrained(self) -> Node:
        """The optimum without the inequalities, bounds and blocks."""
        return self.objective.stages.minimiser(self.objective.factors)

    def maps(self, weight: float, focus: float) -> Maps:
        """`focus` raises the weights of the plain rows that tend to be active, and lowers the others'."""
        weights = weight * self.weights
        weights[: len(self.rows)] *= focus ** (2 * self.activity - 1)
        stages = self.objective.stages
        stiffness = self.objective.hessian + self.matrix.T @ self.matrix.multiply(weights[:, None])
        return Maps(stages, stages.factors(stiffness), self.matrix, weights)

    def prefer_bounds(self, x: Node, z: Node) -> Node:
        """`x`, with each variable that has a row to itself read from the projection `z` of C·x.

        That meets its bounds exactly, gives a 1-norm's zeros as zeros, and needs no product.
        """
        matrix = self.matrix
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        mantissas, _ = np.frexp(matrix.data[matrix.indptr[single]])
        single = single[np.abs(mantissas) == 0.5]
        variables, first = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
        single = single[first]
        reader = sparse.csr_array((1 / matrix.data[matrix.indptr[single]], (variables, single)), (x.size, z.size))
        return x * np.isin(np.arange(x.size), variables, invert=True).astype(np.float64) + matvec(reader, z)


def _affine(blocks: tuple[Block, ...], x: Source) -> tuple[Sparse, Node]:
    """The blocks' rows as a constant matrix and offsets."""
    if (affine := split_affine(concatenate([block.rows for block in blocks]), x)) is None:
        raise ValueError("a block has no constant matrix")
    return affine


def _absorbed(block: Block, rows: Rows, x: Source) -> tuple[Block, Rows]:
    """The block with the bounds of the plain rows that are parallel to its bounded rows, and the other plain rows."""
    if not len(block.bounded_rows) or not len(rows):
        return block, rows
    matrix, offsets = _affine((block,), x)
    own = matrix[block.bounded_rows]
    own_lengths = row_norms(own)
    lengths = row_norms(rows.matrix)
    cosines = (own @ rows.matrix.T).toarray() / np.outer(own_lengths, lengths)
    partner = np.abs(cosines).argmax(axis=1)
    cosine = cosines[np.arange(len(partner)), partner]
    parallel = np.abs(cosine) > 1 - _PARALLEL
    sides = concatenate([rows.upper, -rows.lower, np.inf])

    def bound(forward: bool) -> Node:
        """The greatest value of each row, or of minus it."""
        place = partner + len(rows) * ((cosine > 0) != forward)
        ratios: Floats = own_lengths / lengths[partner]
        return gather(sides, np.where(parallel, place, 2 * len(rows))) * ratios

    offsets = gather(offsets, block.bounded_rows)
    kept = np.isin(np.arange(len(rows)), partner[parallel], invert=True)
    return replace(block, lower=offsets - bound(False), upper=offsets + bound(True)), rows[kept]


@lru_cache(maxsize=4)
def levels_and_stages(problem: Landscape) -> tuple[Ints, Ints] | None:
    """Each variable's level and stage. They are all zero where one dense matrix is quicker than two sweeps.

    None if the problem is too large for either.
    """
    model, blocks = split(problem).land.model, split(problem).blocks
    matrix = sparse.vstack([model.rows.matrix, _affine(blocks, model.x)[0]], format="csr")
    rows = matrix.shape[0]
    fits = model.size + min(rows, model.size) <= DENSE_LIMIT and rows <= _MOST_ROWS
    if model.quadratic and np.diff(matrix.indptr).max(initial=0) <= 2 * _WIDEST_STAGE:
        sides = as_linear(model.rows.upper)
        driven = np.isin(np.arange(len(model.rows)), sides.rows) if sides.operands else sides.bias != 0
        driven = np.pad(driven & model.rows.equal, (0, rows - len(model.rows)))
        levels = levels_of(model.quadratic[0], matrix, driven)
        stage = levels // max(round(_STAGE_SIZE / np.median(np.bincount(levels))), 1)
        sizes = np.bincount(stage)
        limits = rows - model.rows.equal.sum() + model.bounded.sum()
        pays = not fits or limits * min(limits, 2 * model.size) > _SWEEPS_PAY * (sizes**2).sum()
        if pays and len(sizes) >= _FEWEST_STAGES and sizes.max() <= _WIDEST_STAGE:
            return levels, stage
    return (np.zeros(model.size, dtype=np.int64),) * 2 if fits else None


def _evened_over_levels(compliance: Floats, activity: Floats, level: Ints) -> tuple[Floats, Floats]:
    """The rows' compliance and the plain rows' activity, each the same for all rows of a kind.

    Rows are of one kind if they have the same place among as many rows of their levels. With equal weights in every
    stage, the stages' matrices come to repeat.
    """
    counts = np.bincount(level)
    place = np.argsort(np.argsort(level, kind="stable")) - (np.cumsum(counts) - counts)[level]
    _, kind = np.unique(counts[level] * len(level) + place, return_inverse=True)
    compliance = np.array([np.median(compliance[kind == each]) for each in range(kind.max() + 1)])[kind]
    rows = np.bincount(kind)[kind]
    usual = 2 * rows > rows.max()
    compliance = np.maximum(compliance, compliance[usual].min())  # The first stages' rows can hardly move at all.
    plain = len(activity)
    shares = np.bincount(kind[:plain], activity)[kind[:plain]] / rows[:plain]
    seldom = shares < _SELDOM * shares[usual[:plain]].max(initial=0.0)
    compliance[:plain] /= np.where(seldom, _SELDOM_WEIGHT, 1.0)
    return compliance, 1.0 - seldom


@lru_cache(maxsize=4)
def resolvent_of(problem: Landscape) -> Resolvent:
    land = split(problem).land
    model = land.model
    every, _ = merge_rows(box_rows(model) + model.rows)
    rows = every[~every.equal]
    blocks = []
    for block in split(problem).blocks:
        block, rows = _absorbed(block, rows, model.x)
        blocks.append(block)
    if not len(rows) and not blocks:  # The read-out is the whole solve; one idle row keeps the loop in place.
        rows = Rows(sparse.csr_array((1, model.size)), lift(-1.0), lift(1.0))
    block_matrix, _ = _affine(tuple(blocks), model.x)
    if (structure := levels_and_stages(problem)) is None:
        raise ValueError("the problem is too large")
    levels, stage = structure
    all_rows = sparse.vstack([every.matrix, block_matrix], format="csr")
    objective = _Objective.of(land, stage, every[every.equal], all_rows)

    # Each row is weighted by the inverse of its compliance. Powers of two even out the states' ranges at no cost,
    # and the weights carry the rest.
    unscaled = sparse.vstack([rows.matrix, block_matrix], format="csr")
    compliance, activity = objective.compliance(unscaled, land), land.activity(rows)
    if stage.any():
        compliance, activity = _evened_over_levels(compliance, activity, last_of(unscaled, levels))
    plain, *parts = np.split(compliance, np.cumsum([len(rows), *(block.size for block in blocks)])[:-1])
    parts = [block.evened(part) for block, part in zip(blocks, parts, strict=True)]
    row_units = np.ones(len(compliance))
    row_units[len(rows) :] = own_units(row_norms(block_matrix))  # A norm of microvolts makes states near one, too.
    typical = np.exp(np.log(compliance / row_units**2).mean())
    scale = power_of_two(np.sqrt(typical / plain))
    weights = [1 / (plain * scale**2)]
    for index, part in enumerate(parts):
        width = blocks[index].term.width
        scales = power_of_two(np.sqrt(typical / part[::width]))
        blocks[index] = replace(blocks[index], scales=scales)
        weights.append(1 / (part * np.repeat(scales, width) ** 2))
    scaled = rows.scaled(scale)
    block_matrix, offsets = _affine(tuple(blocks), model.x)
    return Resolvent(
        objective=objective,
        rows=scaled,
        blocks=tuple(blocks),
        matrix=sparse.vstack([scaled.matrix, block_matrix], format="csr"),
        offsets=offsets,
        weights=np.concatenate(weights),
        activity=activity,
    )
