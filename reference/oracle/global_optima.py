"""Reasons why a local optimum is the global one: convex problems, and the usual pseudoconvex ratios.

Let x* be a local minimum of g/d on a convex set where d > 0, with the value t. Then x* is a local minimum of g - t·d,
with the value 0. If that function is convex, it is nowhere below 0, and so g/d is nowhere below t. This needs a convex
g, and a d that is linear, or concave with t >= 0, or convex with t <= 0. A strictly monotone function of g/d has the
same minima.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from optigate.graph.algebra import lift, power, substitute
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Node, Product, Source, evaluate
from optigate.problem.model import Cases, Model, Rows
from optigate.problem.problem import Problem
from optigate.support.arrays import Floats
from optigate.support.matrices import definite
from optigate.support.runs import Status

from .curvature import SQUARE, Curvature, Term, only_term, terms
from .feasible_set import FeasibleSet
from .local import LocalSolver
from .structure import complementarity_field

CONVEX = "the problem is convex"
_NO_GAP = "the complementarity gap is zero"
_ZERO = 1e-9  # A value this near zero has either sign; the reference optimum is no better.
_SAME_VALUE = 1e-6  # A further descent that gains less than this share of the value has found nothing.


@dataclass(frozen=True, eq=False)
class _Class:
    """A class of problems without false optima, which `reason` names.

    The objective rises and falls with `inner`, and is `wrapped` if it is a nonlinear function of it. A `side` of 1 or
    -1 is the sign that `inner` must have at the optimum.
    """

    reason: str
    inner: Node
    side: int = 0
    wrapped: bool = False


class GlobalOptima:
    """Finds the reason, if there is one, why a local optimum of `problem` is global.

    Curvatures and signs are established once, over the feasible set and the parameters' ranges. A case outside the
    ranges, or one of a problem for which that fails, is examined by itself.
    """

    def __init__(self, problem: Problem) -> None:
        self._model = problem.model
        self._maximises = problem.sense < 0
        self._ranges = {source: problem.ranges[source.name] for source in self._model.parameters}

    def reason(self, case: Cases, optimum: Floats | None) -> str:
        """Why `optimum`, a local optimum of `case`, is global; "" if nothing shows it.

        Without an optimum, only a reason that needs none is given.
        """
        found = self._over_ranges if self._within_ranges(case) else None
        if found is None and self._model.bind(case):
            found = _classify(_with_values(self._model, case), {}, self._maximises)
        if found is not None and self._holds(found, case, optimum):
            return found.reason
        if optimum is not None and self._complementarity and abs(self._model.measure(case, optimum[None])[0]) < _ZERO:
            return _NO_GAP
        return ""

    @cached_property
    def _over_ranges(self) -> _Class | None:
        return _classify(self._model, self._ranges, self._maximises)

    @cached_property
    def _complementarity(self) -> bool:
        return complementarity_field(self._model) is not None

    def _within_ranges(self, case: Cases) -> bool:
        return all(((low <= case[p.name]) & (case[p.name] <= high)).all() for p, (low, high) in self._ranges.items())

    def _holds(self, found: _Class, case: Cases, optimum: Floats | None) -> bool:
        """Whether the optimum meets the conditions of the class."""
        if not found.side and not found.wrapped:
            return True
        if optimum is None:
            return False

        def inner(x: Floats) -> float:
            return float(evaluate(found.inner, self._model.bind(case, x))[0, 0])

        value = inner(optimum)
        if not found.side * value >= -_ZERO:
            return False
        if not found.wrapped:
            return True
        # Where the outer function is flat, as a Gaussian is far out, any point passes for a minimum of the objective.
        again = LocalSolver(replace(self._model, objective=found.inner)).solve(case, optimum)
        return again.status == Status.CONVERGED and inner(again.x) >= value - _SAME_VALUE * abs(value) - _ZERO


def optimum_note(reason: str) -> str:
    """What a converged result says of its optimum, given the `reason` why it is global."""
    if not reason:
        return "a local optimum: the problem may be nonconvex"
    return "" if reason == CONVEX else f"a global optimum: {reason}"


def _with_values(model: Model, case: Cases) -> Model:
    """The model of one case, with constants for its parameters and its time."""
    values = {source: lift(value) for source, value in model.bind(case).items()}
    return replace(
        model,
        objective=substitute(model.objective, values),
        lower=substitute(model.lower, values),
        upper=substitute(model.upper, values),
        rows=Rows(model.rows.matrix, substitute(model.rows.lower, values), substitute(model.rows.upper, values)),
        curved=substitute(model.curved, values),
    )


def _classify(model: Model, ranges: Mapping[Source, Interval], maximises: bool) -> _Class | None:
    """The class of the problem, for all parameters within `ranges`."""
    if model.quadratic and definite(model.quadratic[0], -_ZERO):  # Sparse, so it may be of any size.
        return _Class(CONVEX, model.objective)
    known = Curvature(FeasibleSet(model, ranges))
    for index, equal in enumerate(model.curved_equal):
        row = model.curved[index]
        if not (known.affine(row) if equal else known.convex(row)):
            return None
    if known.convex(model.objective):
        return _Class(CONVEX, model.objective)
    inner = model.objective
    wrapped = False
    while not (found := _ratio_class(known, inner, maximises)):
        if (unwrapped := _unwrap(known, inner)) is None:
            return None
        inner = unwrapped
        wrapped = True
        if known.convex(inner):
            return _Class("a monotone function of a convex one", inner, wrapped=True)
    return replace(found, reason=f"a monotone function of {found.reason}", wrapped=True) if wrapped else found


def _unwrap(known: Curvature, scalar: Node) -> Node | None:
    """A simpler function, of which `scalar` is a strictly increasing one."""
    match terms(scalar):
        case [term] if term.function:
            slope = known.shape(term.function, term.arguments[0]).slope
            return math.copysign(1.0, term.weight) * slope * term.arguments[0] if slope else None
        case [term]:
            return _root_of_ratio(known, term)
        case [first, second] if first.weight == -second.weight and _is_log(first) and _is_log(second):
            return math.copysign(1.0, first.weight) * first.arguments[0] / second.arguments[0]
    return None


def _is_log(term: Term) -> bool:
    return term.function is not None and term.function.name == "log"


def _root_of_ratio(known: Curvature, term: Term) -> Node | None:
    """±|u|/√d for ±u²/d, as in a signal-to-noise ratio, if u keeps its sign."""
    top, bottom = _fraction(term)
    square = only_term(top)
    if square is None or square.function != SQUARE or "variable" not in bottom.roles or not known.positive(bottom):
        return None
    side = known.sign(square.arguments[0])
    return math.copysign(1.0, square.weight) * side * square.arguments[0] * power(bottom, -0.5) if side else None


def _fraction(term: Term) -> tuple[Node, Node]:
    """The numerator and the denominator of a product of any factors."""
    top = lift(term.weight)
    bottom = lift(1.0)
    if term.function and term.function.exponent < 0:
        return top, power(term.arguments[0], -term.function.exponent)
    if not isinstance(term.node, Product):
        return top * term.node[term.entry], bottom
    for factor in term.arguments:
        inner = only_term(factor)
        above, below = _fraction(inner) if inner else (factor, lift(1.0))
        top *= above
        bottom *= below
    return top, bottom


def _ratio_class(known: Curvature, scalar: Node, maximises: bool) -> _Class | None:
    """The class of a ratio that is minimised. A user who `maximises` wrote its negative, and reads of that."""
    found = terms(scalar)
    if len(found) != 1:
        return None
    top, bottom = _fraction(found[0])
    if "variable" not in bottom.roles or not (side := known.sign(bottom, strictly=True)):
        return None
    ratio = top / bottom
    top *= side
    bottom *= side
    if not known.convex(top):
        return None
    bend = "concave" if maximises else "convex"
    if known.affine(bottom):
        return _Class(f"{'linear' if known.affine(top) else bend} over linear", ratio)
    if known.concave(bottom):
        return _Class(f"{'nonpositive' if maximises else 'nonnegative'} {bend} over positive concave", ratio, side=1)
    if known.convex(bottom):
        return _Class(f"{'nonnegative' if maximises else 'nonpositive'} {bend} over positive convex", ratio, side=-1)
    return None
