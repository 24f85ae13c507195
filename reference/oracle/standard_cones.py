"""A conic form as an interior-point solver takes it: a smooth objective, and functions that lie in cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.graph.algebra import add, concatenate, matvec, substitute, total
from optigate.graph.nodes import Node, Source
from optigate.problem.conic import ConicForm
from optigate.problem.model import finite
from optigate.problem.presolve import box_rows
from optigate.problem.terms import (
    Ball,
    Cone,
    Corner,
    Huber,
    Length,
    Paraboloid,
    Term,
    split_heights,
    with_heights,
)

_ADDED = {Corner: 1, Length: 1, Huber: 2}  # The variables that each cost needs.


@dataclass(frozen=True, eq=False)
class StandardCones:
    """Minimise `objective` over `y`, which begins with the conic form's variables.

    Of `functions`, the first `zeros` are zero, the next `positives` are not negative, and the others lie in
    second-order cones of the `widths`, each with its height first.
    """

    y: Source
    objective: Node
    functions: Node
    zeros: int
    positives: int
    widths: tuple[int, ...]

    @staticmethod
    def of(form: ConicForm) -> StandardCones:
        model = form.smooth
        added = [term.count * _ADDED.get(type(term), 0) for term in form.terms]
        y = Source("variable", "y", model.size + sum(added))

        def moved(node: Node) -> Node:
            return substitute(node, {model.x: y[: model.size]})

        rows = box_rows(model) + model.rows
        product = matvec(rows.matrix, y[: model.size])
        curved = moved(model.curved)
        zero = concatenate([(rows.upper - product)[rows.equal], curved[model.curved_equal]])
        parts = _Parts([moved(model.objective)], [-curved[~model.curved_equal]], [])
        parts.positives.append((rows.upper - product)[~rows.equal & finite(rows.upper)])
        parts.positives.append((product - rows.lower)[~rows.equal & finite(rows.lower)])
        for term, size, end in zip(form.terms, added, model.size + np.cumsum(added, dtype=np.int64), strict=True):
            parts.add(term.mapped(moved), y[end - size : end])
        positive = concatenate(parts.positives)
        reversed_cones = [cone.arguments[::-1] for cone in parts.cones]
        return StandardCones(
            y=y,
            objective=add(*parts.costs),
            functions=concatenate([zero, positive, *reversed_cones]),
            zeros=zero.size,
            positives=positive.size,
            widths=tuple(cone.width for cone in parts.cones for _ in range(cone.count)),
        )


@dataclass(frozen=True)
class _Parts:
    costs: list[Node]
    positives: list[Node]
    cones: list[Cone]

    def add(self, term: Term, new: Node) -> None:
        """Writes out a term, with the `new` variables that it needs."""
        v = term.arguments
        match term:
            case Cone():
                self.cones.append(term)
            case Paraboloid():
                self.cones.append(term.as_cone(np.ones(term.count)))
            case Ball():
                self.cones.append(Cone(with_heights(v, term.radius), term.width + 1))
            case Length():
                self.cones.append(Cone(with_heights(v, new), term.width + 1))
                self.costs.append(total(term.weight * new))
            case Corner():
                self.positives.extend([new, new - v])
                self.costs.append(total(term.left * v + (term.right - term.left) * new))
            case Huber():
                inside, beyond = split_heights(new, 2)
                self.positives.extend([beyond - (v - inside), beyond + (v - inside)])
                self.costs.append(total(term.weight * (inside * inside + 2 * term.knee * beyond)))
            case _:
                raise TypeError(f"{type(term).__name__} has no standard form")
