"""What a model is made of: a ratio, a complementarity problem, or a denominator that can vanish."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optigate.graph.algebra import concatenate, lift, matvec, total
from optigate.graph.calculus import dependents, is_affine
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Apply, Evaluator, Linear, Node, Product, evaluate, ordered
from optigate.problem.model import Cases, Model, count, finite, pick
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError

from .local import LocalSolver

_PROBES = 256  # Random points, of which the two with the smallest denominator start a search for its zero.
_CHECKED_CASES = 8  # Each costs three local solves.
_ZERO = 1e-7  # Of the denominator's typical size, and of a violation: what a local solve can resolve.
_FAR = 1e3  # A zero this many times further out than the start is only approached at infinity.
_SAME = 1e-9  # Two sums of products that agree to this share are the same but for round-off.


def ratio(model: Model) -> tuple[Node, Node] | None:
    """(g, d) if the objective is g/d, up to a constant."""
    node = model.objective
    factor = 1.0
    if isinstance(node, Linear) and len(node.weights) == 1 and node.operands[0].size == 1:
        factor = float(node.weights[0])
        node = node.operands[0]
    pairs = [node.operands, node.operands[::-1]] if isinstance(node, Product) else [(lift(1.0), node)]
    for top, other in pairs:
        if isinstance(other, Apply) and other.function.exponent == -1:
            return top * factor, other.operands[0]
    return None


def linear_ratio(model: Model) -> tuple[Node, Node] | None:
    """(g, d) if the objective is g/d with both affine. A linear objective has d = 1."""
    parts = ratio(model) or (model.objective, lift(1.0))
    return parts if all(is_affine(part, model.x) for part in parts) else None


def complementarity_field(model: Model) -> Node | None:
    """M·z + q, if the model is LCP(q, M) as a program: minimise z'(M·z + q) with z >= 0 and M·z + q >= 0."""
    rows = model.rows
    nonnegative = model.lower == lift(np.zeros(model.size)) and not finite(model.upper).any()
    inequalities = not finite(rows.lower).any() and not model.curved_equal.any()
    if not nonnegative or not inequalities or len(rows) + model.curved.size != model.size:
        return None
    field = concatenate([rows.upper - matvec(rows.matrix, model.x), -model.curved])
    if model.nonsmooth or not is_affine(field, model.x) or not is_affine(model.slope, model.x):
        return None
    # Two quadratics that agree at random points are the same one.
    random = np.random.default_rng(0)
    sources = [model.x, *model.parameters, *filter(None, [model.time])]
    points = {source: random.uniform(0.5, 1.5, (4, source.size)) for source in sources}
    gap = evaluate(total(model.x * field), points)
    return field if np.allclose(evaluate(model.objective, points), gap, rtol=_SAME, atol=0) else None


def _reaches_zero(model: Model, entry: Node, case: Cases) -> Floats | None:
    """A feasible point where `entry` is zero, if a search finds one."""
    nearest = LocalSolver(replace(model, objective=entry * entry))
    lower, upper, start = nearest.box(case)
    reach = np.maximum(np.abs(start), 1.0)
    low = np.where(lower > -np.inf, lower, start - reach)
    high = np.where(upper < np.inf, upper, start + reach)
    points = np.vstack([start, np.random.default_rng(0).uniform(low, high, (_PROBES, model.size))])
    value = Evaluator(entry)
    sizes = np.abs(value(model.bind(case, points))[0][:, 0])
    for point in (start, *points[np.argsort(sizes)[:2]]):
        x = nearest.solve(case, point).x
        vanishes = abs(value(model.bind(case, x))[0].item()) <= _ZERO * np.nanmedian(sizes)
        feasible = model.measure(case, x[None])[1][0] < _ZERO
        if vanishes and feasible and np.abs(x).max() < _FAR * reach.max():
            return x
    return None


def check_denominators(model: Model, ranges: dict[str, Interval], cases: Cases, columns: list[str]) -> None:
    """Refuse an objective that divides by something that is zero at a feasible point."""
    known = {source: ranges[source.name] for source in model.parameters}
    bounds = enclose([model.objective], known | {model.x: model.box})
    for node in ordered([model.objective]):
        if not (isinstance(node, Apply) and node.function.exponent < 0):
            continue
        low, high = bounds[node.operands[0]]
        for index in np.flatnonzero((low <= 0) & (high >= 0)):
            entry = node.operands[0][int(index)]
            if not dependents(entry, model.x):
                values = Evaluator(entry)(model.bind(cases))[0]
                if values.min() <= 0 <= values.max():
                    raise OptigateError("a denominator can vanish within the parameters' ranges; narrow them")
                continue
            for case in range(0, count(cases), max(count(cases) // _CHECKED_CASES, 1)):
                if (x := _reaches_zero(model, entry, pick(cases, case))) is not None:
                    place = ", ".join(f"{name} = {round(v, 6) + 0:g}" for name, v in zip(columns[:6], x, strict=False))
                    raise OptigateError(
                        f"a denominator can vanish on the feasible set, at {place}; "
                        "add bounds that keep it away from zero"
                    )
