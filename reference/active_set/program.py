"""A convex model as a strictly convex quadratic program without constant equalities."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from optigate.graph.algebra import as_linear, concatenate, lift, matvec, substitute, total
from optigate.graph.calculus import gradient
from optigate.graph.nodes import Evaluator, Node, Source, evaluate, ordered
from optigate.problem.limits import NO_BOUND, limit_parameters
from optigate.problem.model import Cases, Model, Rows, count, finite, pick, same_entries
from optigate.problem.multipliers import Multipliers
from optigate.problem.presolve import box_rows, live_slack, tidy_for_pivoting
from optigate.support.arrays import Bools, Floats, Ints

from .affine import Matrix, affine_form, varies, with_weights_outside
from .equalities import Elimination, eliminate

MOST_ROWS = 256  # The tableau is dense, and an ECP5 85F has block memory for about this many rows.
_MOST_VARIABLES = 1500  # Before the equalities go, which takes dense algebra.
_LEAST_CURVATURE = 1e-12  # The least eigenvalue of a Hessian with a unit diagonal that float64 tells from zero.
_FLAT = 1e-10  # In the same units: an eigenvalue that a ridge is added to.
_TYPICAL_CASES = 128
_BEYOND_CASES = 4.0  # How much further out than in the typical cases a port can put the unconstrained optimum.
_NARROWEST = 1e-9  # Of the widest: the width that counts for a row whose bounds meet.


class Unsuited(Exception):
    """The problem is not one for `active-set`. The message says why, as the rest of "'active-set' ..."."""


class Flat(Unsuited):
    """The objective is convex, but flat in some direction. It needs a `Ridge`."""


@dataclass(frozen=True, eq=False)
class Ridge:
    """A slight curvature for the directions that have none. Over the variables' `sizes`, it changes the objective's
    slope there by this `share` of the steepest. A small enough one leaves a linear program's optimum where it is
    (Mangasarian and Meyer 1979)."""

    share: float
    sizes: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticProgram:
    """Minimise ½y'·hessian·y + linear'·y, with lower <= matrix·y + offset <= upper.

    Rows without bounds are there for the answer, whose entries are the rows `outputs`, and then the multipliers
    of the rows `priced`. `own_rows` has the row
    that is each entry of y, if the matrices vary. Where `slack` is negative or a row's bounds cross,
    the parameters alone are infeasible. No feasible point is `longest_step` from the unconstrained optimum, in the
    Hessian's norm. The parameters in `limits` are only ever limits.
    """

    parameters: tuple[Source, ...]
    hessian: Matrix
    linear: Node
    matrix: Matrix
    offset: Node
    lower: Node
    upper: Node
    outputs: Ints
    priced: Ints
    own_rows: Ints
    slack: Node
    limits: tuple[Source, ...]
    longest_step: float = math.inf

    @property
    def bounded(self) -> Bools:
        return finite(self.lower) | finite(self.upper) | np.isin(np.arange(self.lower.size), self.priced)


def is_wire(bound: Node) -> Bools:
    """Which entries are a constant, or one source's entry times a power of two. Those take no arithmetic."""
    inner = as_linear(bound)
    direct = np.array([isinstance(operand, Source) for operand in inner.operands], dtype=bool)[inner.owners]
    plain = direct & (np.frexp(np.abs(inner.weights))[0] == 0.5)
    terms = np.bincount(inner.rows, minlength=inner.size)
    single = (terms == 1) & (np.bincount(inner.rows[plain], minlength=inner.size) == 1) & (inner.bias == 0)
    return np.asarray(single | (terms == 0) | ~np.isfinite(inner.bias))


def _or_absent(bound: Node, kept: Bools, infinity: float) -> Node:
    """The `kept` entries of a bound, and `infinity` for the others."""
    return concatenate([bound, infinity])[np.where(kept, np.arange(bound.size), bound.size)]


def _varying_part(bound: Node, limits: Collection[Source]) -> Node:
    """The terms of a bound that move, but for those with one of `limits`, which may be far beyond the row's range."""
    inner = as_linear(bound)
    kept = [operand for operand in inner.operands if not set(ordered([operand])) & set(limits)]
    terms = (matvec(inner.block(operand), operand) for operand in kept)
    return sum(terms, lift(np.zeros(bound.size))) * finite(bound).astype(np.float64)


def _shift(lower: Node, upper: Node, limits: Collection[Source]) -> Node:
    """What to take from a row and both its bounds, so that the bounds become constants wherever they can."""
    below = _varying_part(lower, limits)
    above = _varying_part(upper, limits)
    common = same_entries(below, above) | ~finite(lower) | ~finite(upper)
    wanted = common & ~(is_wire(lower) & is_wire(upper))
    return above * (wanted & finite(upper)).astype(np.float64) + below * (wanted & ~finite(upper)).astype(np.float64)


def _affine(node: Node, x: Source, fault: str) -> tuple[Matrix, Node]:
    if (form := affine_form(node, x)) is None:
        raise Unsuited(f"needs a strictly convex quadratic program, and {fault}")
    return form


def _least_curvature(hessians: Floats) -> float:
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    if not np.isfinite(hessians).all() or not (diagonal > 0).all():
        return 0.0
    unit = 1 / np.sqrt(diagonal)
    return float(np.linalg.eigvalsh(hessians * unit[:, :, None] * unit[:, None, :]).min())


def _stiffened(objective: Node, gaps: Node, y: Source, sources: dict[Source, Floats]) -> Node:
    """The objective plus the squared gaps of its run-time equalities. That keeps the optimum, and makes a Hessian
    definite that was so only along the equalities."""
    hessian = _affine(gradient(objective, y), y, "the objective is not quadratic")[0].at(sources)
    lengths = np.square(_affine(gaps, y, "a constraint is not linear")[0].at(sources)).sum(axis=2).max(axis=0)
    stiffness = np.diagonal(hessian, axis1=1, axis2=2).max() / np.where(lengths > 0, lengths, 1.0)
    return objective + total(gaps * gaps * np.exp2(np.round(np.log2(np.maximum(stiffness, 1e-300)))))


def _curved(hessian: Floats, slopes: Floats, ridge: Ridge | None, kept: Ints) -> Floats:
    """A semidefinite Hessian, with the ridge's curvature along its flat directions. `slopes` are the cases'."""
    diagonal = np.diagonal(hessian)
    sizes = np.ones(len(kept)) if ridge is None else ridge.sizes[kept]
    units = np.where(diagonal > 0, np.abs(diagonal) + (diagonal == 0), sizes**-2.0) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian * units * units[:, None])
    if curvatures.min() < -_FLAT:
        raise Unsuited("needs a convex quadratic program, and this Hessian is not positive definite")
    if ridge is None:
        raise Flat("needs a strictly convex quadratic program, and this Hessian is not positive definite")
    flat = np.linalg.qr(axes[:, curvatures <= _FLAT] * (units / sizes)[:, None])[0]
    steepest = np.abs(slopes * sizes @ flat).max() or (diagonal * sizes**2).max() or 1.0
    return np.asarray(hessian + ridge.share * steepest * (flat @ flat.T) / sizes / sizes[:, None])


def _cost(
    model: Model, elimination: Elimination, sources: dict[Source, Floats], ridge: Ridge | None
) -> tuple[Matrix, Node]:
    """The Hessian and the linear term in the free variables."""
    y = elimination.free
    objective = substitute(model.objective, {model.x: elimination.x})
    hessian, linear = _affine(gradient(objective, y), y, "the objective is not quadratic")
    if _least_curvature(hessian.at(sources)) <= _LEAST_CURVATURE and model.curved_equal.any():
        gaps = substitute(model.curved[model.curved_equal], {model.x: elimination.x})
        hessian, linear = _affine(gradient(_stiffened(objective, gaps, y, sources), y), y, "it is not one")
    if _least_curvature(hessian.at(sources)) > _LEAST_CURVATURE:
        return hessian, linear
    if not hessian.is_constant:
        raise Unsuited("needs a strictly convex quadratic program, and this Hessian is not always positive definite")
    return Matrix.of(_curved(hessian.at({})[0], evaluate(linear, sources), ridge, elimination.kept)), linear


def _answer_places(model: Model) -> Ints:
    answer = as_linear(model.answer)
    if not answer.picks or answer.operands != (model.x,) or (answer.weights != 1).any():
        raise Unsuited("needs outputs that are entries of the variables")
    return answer.columns


def _without_fixed_rows(program: QuadraticProgram, needed: Ints) -> QuadraticProgram:
    """A row that no variable moves is a condition on the parameters alone, and needs no place in the tableau."""
    count_before = program.matrix.shape[0]
    kept = np.isin(np.arange(count_before), np.concatenate([program.matrix.rows, needed]))
    room = concatenate([(program.upper - program.offset)[~kept], (program.offset - program.lower)[~kept]])
    places = np.cumsum(kept) - 1
    matrix = program.matrix
    return replace(
        program,
        matrix=Matrix((int(kept.sum()), matrix.shape[1]), places[matrix.rows], matrix.columns, matrix.entries),
        offset=program.offset[kept],
        lower=program.lower[kept],
        upper=program.upper[kept],
        outputs=places[program.outputs],
        priced=places[program.priced],
        own_rows=places[program.own_rows],
        slack=concatenate([program.slack, live_slack(room)]),
    )


def _longest_step(program: QuadraticProgram, sources: dict[Source, Floats]) -> float:
    """The rows with two bounds hold the feasible set in a box. A point of it is no further from the unconstrained
    optimum than the box's centre is, plus the way from there to a corner."""
    nodes = program.linear, program.lower - program.offset, program.upper - program.offset
    linear, lower, upper = Evaluator(*nodes)(sources)
    boxed = (upper - lower < NO_BOUND).all(axis=0)
    radii = (upper - lower)[:, boxed].max(axis=0) / 2
    if not (radii > 0).any():
        return math.inf
    radii = np.maximum(radii, _NARROWEST * radii.max())
    factor = np.linalg.cholesky(program.hessian.at(sources))
    rows = np.linalg.solve(factor, program.matrix.at(sources)[:, boxed].mT).mT / radii[:, None]
    if (np.linalg.matrix_rank(rows) < program.linear.size).any():
        return math.inf
    inverse = np.linalg.pinv(rows)
    to_corner = np.sqrt(np.abs(inverse.mT @ inverse).sum(axis=(1, 2))).max()
    centre = inverse @ ((lower[:, boxed] + upper[:, boxed]) / 2 / radii)[..., None]
    to_centre = np.linalg.norm(centre + np.linalg.solve(factor, linear[..., None]), axis=1).max()
    return 2.0 ** math.ceil(math.log2(to_corner + _BEYOND_CASES * to_centre))


def quadratic_program(
    model: Model, cases: Cases, ridge: Ridge | None = None, multipliers: Multipliers | None = None
) -> QuadraticProgram:
    """The model's program, which must be strictly convex in each of `cases`, or with the `ridge`. Raises Unsuited."""
    if model.nonsmooth:
        raise Unsuited("handles no cones or kinks such as norm, abs and max")
    if model.size > _MOST_VARIABLES or len(model.rows) > 4 * _MOST_VARIABLES:
        raise Unsuited(f"builds dense matrices, which are too large for {model.size:,} variables and their rows")
    limits = limit_parameters(model)
    nothing = lift(np.zeros(0))
    priced, further = np.arange(0), (nothing, nothing, nothing)
    if multipliers:
        model = replace(multipliers.rest, parameters=model.parameters, answer=model.answer)
        priced, further = multipliers.indices, (multipliers.values, multipliers.lower, multipliers.upper)
    of_bounds = priced < model.size
    model = tidy_for_pivoting(model, own_bounds=bool(of_bounds.any()))
    sources = model.bind(pick(cases, np.unique(np.linspace(0, count(cases) - 1, _TYPICAL_CASES).astype(int))))
    whole = _affine(model.slope, model.x, "the objective is not quadratic")[0]
    box = box_rows(model)
    equalities: Rows = box[box.equal] + model.rows[model.rows.equal]
    typical = whole.at({source: rows[:1] for source, rows in sources.items()})[0]
    elimination = eliminate(equalities, sparse.csr_array(np.nan_to_num(typical)))
    if not 0 < elimination.free.size <= MOST_ROWS:
        raise Unsuited(f"takes 1 to {MOST_ROWS} variables that no equality fixes, and found {elimination.free.size}")
    hessian, linear = _cost(model, elimination, sources, ridge)

    rows = model.rows[~model.rows.equal]
    curved, offsets = _affine(concatenate([further[0], model.curved]), model.x, "a constraint is not linear")
    further_offset, curved_offset = offsets[: further[0].size], offsets[further[0].size :]
    values = concatenate([further[0] - further_offset, matvec(rows.matrix, model.x), model.curved - curved_offset])
    curved_floor = _or_absent(-curved_offset, model.curved_equal, -np.inf)
    lower = concatenate([further[1] - further_offset, rows.lower, curved_floor])
    upper = concatenate([further[2] - further_offset, rows.upper, -curved_offset])
    shift = _shift(lower, upper, limits)

    answer = _answer_places(model)
    own = elimination.kept[: 0 if hessian.is_constant and not varies(curved.entries).any() else None]
    limited = model.bounded & ~same_entries(model.lower, model.upper)
    variables = np.union1d(np.flatnonzero(limited), np.concatenate([answer, own, priced[of_bounds]]))
    all_values = substitute(concatenate([model.x[variables], values - shift]), {model.x: elimination.x})
    matrix, offset = _affine(all_values, elimination.free, "a constraint is not linear")
    program = QuadraticProgram(
        parameters=model.parameters,
        hessian=hessian,
        linear=linear if hessian.is_constant else with_weights_outside(linear),
        matrix=matrix,
        offset=offset,
        lower=concatenate([_or_absent(model.lower, limited, -np.inf)[variables], lower - shift]),
        upper=concatenate([_or_absent(model.upper, limited, np.inf)[variables], upper - shift]),
        outputs=np.searchsorted(variables, answer),
        priced=np.where(of_bounds, np.searchsorted(variables, priced), len(variables) + priced - model.size),
        own_rows=np.searchsorted(variables, own),
        slack=model.slack,
        limits=tuple(limits),
    )
    program = _without_fixed_rows(program, np.append(program.outputs, program.priced))
    return replace(program, longest_step=_longest_step(program, sources))
