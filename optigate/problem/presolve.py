"""Rewrites of a model that keep its optimum: tidy rows, logarithms of products, scaling."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.graph.algebra import apply, as_linear, clip, concatenate, constant, gather, lift, matvec, total
from optigate.graph.intervals import enclose
from optigate.graph.nodes import Apply, Linear, Node, Product
from optigate.support.arrays import Bools, Floats, Ints, Sparse
from optigate.support.matrices import cleaned

from .model import Model, Rows, finite

MARGIN = 1e-6  # A bound that is missed by less than this is round-off, such as 0 <= -3e-17.


def _tightest(candidates: Node, groups: Ints, size: int) -> Node:
    """Per group, the least of its upper bounds; infinity where it has none.

    A group's only bound stays as it was written, so that an equality is still seen as one.
    """
    real = np.flatnonzero(finite(candidates) & (groups >= 0))
    if (known := constant(candidates)) is not None:
        least = np.full(size, np.inf)
        np.minimum.at(least, groups[real], known[real])
        return lift(least)
    real = real[np.argsort(groups[real], kind="stable")]
    present, first, counts = np.unique(groups[real], return_index=True, return_counts=True)
    several = counts > 1
    tightest = gather(candidates, real[first[several]])
    for layer in range(1, counts.max(initial=0)):
        rivals = real[first[several] + np.minimum(layer, counts[several] - 1)]
        tightest = clip(tightest, -np.inf, gather(candidates, rivals))
    places = np.full(size, len(present))
    places[np.concatenate([present[~several], present[several]])] = np.arange(len(present))
    return gather(concatenate([gather(candidates, real[first[~several]]), tightest, np.inf]), places)


def _merged(rows: Rows, groups: Ints, ratios: Floats, size: int) -> tuple[Node, Node]:
    """Bounds on each group's leading row, given that row i is ratios[i] times the leader of groups[i]."""
    index, sides = np.arange(len(rows)), concatenate([rows.upper, -rows.lower])
    above = gather(sides, np.where(ratios > 0, index, index + len(rows))) * (1 / np.abs(ratios))
    below = gather(sides, np.where(ratios > 0, index + len(rows), index)) * (1 / np.abs(ratios))
    return -_tightest(below, groups, size), _tightest(above, groups, size)


def live_slack(slack: Node) -> Node:
    """The entries of `slack` that depend on parameters, with the margin added."""
    inner = as_linear(slack)
    varying = np.unique(inner.rows)
    return gather(slack, varying[np.isfinite(inner.bias[varying])]) + MARGIN


def box_rows(model: Model) -> Rows:
    """The bounds, as rows."""
    return Rows(sparse.eye_array(model.size, format="csr"), model.lower, model.upper)[model.bounded]


@dataclass(frozen=True, eq=False)
class _Parallels:
    """Row i is `ratios[i]` times the row `leaders[groups[i]]`. A zero row is in the group -1."""

    groups: Ints
    ratios: Floats
    leaders: Ints


def _parallels(matrix: Sparse) -> _Parallels:
    numbers: dict[bytes, int] = {}
    leaders: list[int] = []
    groups = np.full(matrix.shape[0], -1)
    ratios = np.ones(matrix.shape[0])
    for row, (start, end) in enumerate(pairwise(matrix.indptr)):
        if end == start:
            continue
        digits, exponents = np.frexp(matrix.data[start:end] / matrix.data[start])
        direction = matrix.indices[start:end].tobytes() + np.round(digits, 13).tobytes() + exponents.tobytes()
        groups[row] = numbers.setdefault(direction, len(leaders))
        if groups[row] == len(leaders):
            leaders.append(row)
        ratios[row] = matrix.data[start] / matrix.data[matrix.indptr[leaders[groups[row]]]]
    return _Parallels(groups, ratios, np.array(leaders, dtype=np.int64))


def _implied(rows: Rows, parallels: _Parallels) -> tuple[Bools, Node]:
    """The rows that are parallel to an equality, and the slack that each has at the value that the equality gives."""
    groups = parallels.groups
    equalities = np.flatnonzero(rows.equal & (groups >= 0))[::-1]
    pin = np.full(len(parallels.leaders) + 1, -1)
    pin[groups[equalities]] = equalities
    implied = (pin[groups] >= 0) & (pin[groups] != np.arange(len(rows)))
    pins = pin[groups[implied]]
    value = gather(rows.upper, pins) * (parallels.ratios[implied] / parallels.ratios[pins])
    return implied, concatenate([rows.upper[implied] - value, value - rows.lower[implied]])


def _merge(rows: Rows) -> tuple[Rows, Node]:
    """The merged rows, and the slack of the conditions that they no longer show."""
    matrix = sparse.csr_array(rows.matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    parallels = _parallels(matrix)
    implied, implied_slack = _implied(rows, parallels)
    groups = np.where(implied, -1, parallels.groups)
    lower, upper = _merged(rows, groups, parallels.ratios, len(parallels.leaders))
    merged = Rows(matrix[parallels.leaders], lower, upper)
    zero = parallels.groups < 0
    hidden = [rows.upper[zero], -rows.lower[zero], implied_slack, *_disagreement(merged[merged.equal])]
    return merged, concatenate(hidden)


def merge_rows(rows: Rows) -> tuple[Rows, Node]:
    """Drop zero rows and merge parallel ones. Also gives the slack that the rows' bounds need.

    An equality stays one: the rows parallel to it only add to the slack.
    """
    merged, hidden = _merge(rows)
    return merged, live_slack(concatenate([merged.upper - merged.lower, hidden]))


def _disagreement(equal: Rows) -> list[Node]:
    """Both signs of the amount by which the right-hand sides of dependent equalities differ."""
    if not equal.upper.roles or len(equal) * equal.matrix.shape[1] > 10**6:
        return []
    gap = matvec(cleaned(scipy.linalg.null_space(equal.matrix.toarray().T, 1e-10).T), equal.upper)
    return [gap, -gap]


def _needs_product(rows: Rows) -> Bools:
    """The rows whose bounds depend on parameters, and have an entry that is no power of two."""
    varying = np.union1d(as_linear(rows.lower).rows, as_linear(rows.upper).rows)
    odd = rows.matrix.tocoo().row[np.frexp(np.abs(rows.matrix.data))[0] != 0.5]
    return np.isin(np.arange(len(rows)), np.intersect1d(varying, odd))


def tidy(model: Model) -> Model:
    """Merge rows, and turn those with one entry into bounds."""
    rows, slack = merge_rows(box_rows(model) + model.rows)
    return _with_bounds(model, rows, np.diff(rows.matrix.indptr) == 1, slack)


def tidy_for_pivoting(model: Model, *, own_bounds: bool = False) -> Model:
    """`tidy`, for a solver that finds crossed bounds itself, and to which a row costs no more than a bound.

    An inequality stays a row if dividing its bounds by its one entry would take a multiplier. With `own_bounds`,
    every row stays one, so that the bounds keep their own Lagrange multipliers.
    """
    if own_bounds:
        rows, hidden = _merge(model.rows)
        return replace(model, rows=rows, slack=live_slack(hidden))
    rows, hidden = _merge(box_rows(model) + model.rows)
    single = (np.diff(rows.matrix.indptr) == 1) & (rows.equal | ~_needs_product(rows))
    return _with_bounds(model, rows, single, live_slack(hidden))


def _with_bounds(model: Model, rows: Rows, single: Bools, slack: Node) -> Model:
    """The model with these rows, of which the `single` ones become its bounds."""
    bounds = rows[single]
    lower, upper = _merged(bounds, bounds.matrix.indices.astype(np.int64), bounds.matrix.data, model.size)
    return replace(
        model,
        rows=rows[~single],
        lower=lower,
        upper=upper,
        start=clip(model.start, lower, upper),
        slack=slack,
    )


def with_slack(model: Model) -> Model:
    """The model as it stands, with the slack that shows crossed bounds."""
    return replace(model, slack=merge_rows(box_rows(model) + model.rows)[1])


def _logarithm(node: Node, positive: set[Node]) -> Node:
    """log(node), with the logarithm pushed through products, powers and exponentials."""
    match node:
        case Product() if positive.issuperset(node.operands):
            return _logarithm(node.operands[0], positive) + _logarithm(node.operands[1], positive)
        case Apply() if node.function.name == "exp":
            return node.operands[0]
        case Apply() if node.function.name == "power" and node.operands[0] in positive:
            return node.function.exponent * _logarithm(node.operands[0], positive)
        case Linear() if node.picks and (node.weights > 0).all() and node.operands[0] in positive:
            return gather(_logarithm(node.operands[0], positive), node.columns) + np.log(node.weights)
    return apply("log", node)


def log_objective(model: Model) -> Model:
    """A product of densities, to be maximised, as a sum of logarithms. Other objectives stay."""
    flipped = -model.objective
    bounds = enclose([flipped], {model.x: model.box})
    positive = {node for node, (low, _) in bounds.items() if (low > 0).all()}
    for node in bounds:  # Densities may tend to zero without reaching it.
        vanishing = isinstance(node, Apply) and node.function.name == "exp"
        scaled = isinstance(node, Linear) and node.picks and (node.weights > 0).all()
        powered = isinstance(node, Apply) and node.function.name == "power"
        if vanishing or ((scaled or powered or isinstance(node, Product)) and positive.issuperset(node.operands)):
            positive.add(node)
    if flipped not in positive or bounds[flipped][0][0] > 0:
        return model
    return replace(model, objective=-total(_logarithm(flipped, positive)))


def rescale(model: Model, scale: Floats, shift: Node) -> Model:
    """The model in w, where x = shift + scale·w."""
    old = shift + model.x * scale
    moved = matvec(model.rows.matrix, shift)
    matrix = sparse.csr_array(model.rows.matrix.multiply(scale[None, :]))
    return replace(
        model,
        objective=model.at(model.objective, old),
        curved=model.at(model.curved, old),
        answer=model.at(model.answer, old),
        lower=(model.lower - shift) * (1 / scale),
        upper=(model.upper - shift) * (1 / scale),
        start=(model.start - shift) * (1 / scale),
        rows=Rows(matrix, model.rows.lower - moved, model.rows.upper - moved),
    )
