"""The optimality conditions of a smooth problem as graphs, and Newton's step on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optigate.graph.algebra import add, concatenate, constant, lift, matvec, named, select, total
from optigate.graph.calculus import gradient, push_forward, split_affine
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Model, finite
from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError
from optigate.support.matrices import cleaned, independent_rows

from .base import one_sided

MOST_UNKNOWNS = 24  # For a factorisation in the core, which grows with the cube.
_ROUND_OFF = 1e-12  # An eigenvalue below this share of the Hessian's largest entry counts as zero.


@dataclass(frozen=True, eq=False)
class Conditions:
    """The Karush-Kuhn-Tucker conditions, in z: the `variables` x, followed by a multiplier for each row.

    g is the Lagrangian's gradient in z. Each entry of z lies between `lower` and `upper`, which keeps an inequality's
    multiplier at 0 or more. At the optimum, an entry of g is zero unless its entry of z is at a bound, and then
    `sense`·g pushes z against that bound.
    """

    z: Source
    g: Node
    variables: int
    lower: Node
    upper: Node

    @staticmethod
    def of(model: Model, augmentation: float = 0.0) -> Conditions:
        """The Lagrangian gains `augmentation`·|gaps|²/2 for the equalities, to make its Hessian definite off them."""
        equalities = model.rows[model.rows.equal]
        equalities = equalities[independent_rows(equalities.matrix.toarray())]
        inequalities, _ = one_sided(model.rows[~model.rows.equal], model.x)
        gaps = concatenate([matvec(equalities.matrix, model.x) - equalities.upper, model.curved, inequalities])
        equal = np.concatenate([np.ones(len(equalities), bool), model.curved_equal, np.zeros(inequalities.size, bool)])
        z = Source("variable", "z", model.size + gaps.size)
        x = z[: model.size]
        multipliers = z[model.size :]
        gaps = model.at(gaps, x)
        lagrangian = model.at(model.objective, x) + total((multipliers + 0.5 * augmentation * equal * gaps) * gaps)
        lower = concatenate([model.lower, np.where(equal, -np.inf, 0.0)])
        upper = concatenate([model.upper, np.full(gaps.size, np.inf)])
        return Conditions(z, gradient(lagrangian, z), model.size, lower, upper)

    @property
    def sense(self) -> Floats:
        """1 for a variable, in which the Lagrangian is least, and -1 for a multiplier, in which it is greatest."""
        return np.where(np.arange(self.z.size) < self.variables, 1.0, -1.0)

    @property
    def bounded(self) -> Bools:
        """Which entries of z have a bound."""
        return finite(self.lower) | finite(self.upper)

    @cached_property
    def hessian(self) -> list[Node]:
        """The rows of H, the Jacobian of g."""
        return [gradient(self.g[index], self.z) for index in range(self.g.size)]

    def drift(self, changes: Mapping[Source, Node]) -> Node:
        """The change of g when its sources change by these amounts."""
        return add(np.zeros(self.g.size), *(push_forward(self.g, s, change) for s, change in changes.items()))

    def drive(self, gain: float, changes: Mapping[Source, Node]) -> Node:
        """What one step has to take from g: the share `gain` of it, and its drift."""
        return gain * self.g + self.drift(changes)

    def start(self, given: Node) -> Node:
        """The first z, for a `given` start of the variables."""
        return concatenate([given, np.zeros(self.z.size - self.variables)])

    def newton(self, right: Node) -> tuple[Node, Node]:
        """H⁻¹·right, and a vector with a negative entry once a pivot has the wrong sign."""
        if (affine := split_affine(self.g, self.z)) is not None:
            hessian = affine[0].toarray()
            if (np.linalg.eigvalsh(hessian) > _ROUND_OFF * np.abs(hessian).max()).sum() != self.variables:
                raise OptigateError("the Hessian is not positive definite, so there is no minimum to track")
            return matvec(cleaned(np.linalg.inv(hessian)), right), lift(np.zeros(0))
        solution, pivots = ldl_solve(self.hessian, right, lambda _, pivot: reciprocal(pivot))
        return solution, concatenate([select(-sign * pivots[k], 0.0, -1.0) for k, sign in enumerate(self.sense)])


def reciprocal(pivot: Node) -> Node:
    """One over a pivot. One that is always zero is refused."""
    if (fixed := constant(pivot)) is not None and not fixed[0]:
        raise OptigateError("the Hessian is singular, so there is no single minimum to track")
    return 1 / pivot


def ldl_solve(
    rows: list[Node], right: Node, invert: Callable[[int, Node], Node], prefix: str = ""
) -> tuple[Node, Node]:
    """The solution of a symmetric system by LDL' without pivoting, and the pivots.

    `invert` gives one over the pivot of each number. Where it gives zero instead, that row and column drop out, and
    the solution is zero. Whatever is constant in the factors folds away. The nodes' names begin with `prefix`.
    """
    size = len(rows)
    if size > MOST_UNKNOWNS:
        raise OptigateError(
            f"with bounds, inequalities or a Hessian that varies, tracking is limited to {MOST_UNKNOWNS} variables "
            f"and rows; this problem has {size}"
        )
    a = {(i, j): rows[i][j] for i in range(size) for j in range(i + 1)}
    y = [right[i] for i in range(size)]
    solution, pivots = [], []
    for k in range(size):
        pivots.append(named(f"{prefix}pivot{k}", a[k, k]))
        inverse = invert(k, pivots[k])
        column = {i: a[i, k] for i in range(k + 1, size)}
        y[k] = named(f"{prefix}forward{k}", y[k])
        solution.append(y[k] * inverse)
        for i in column:
            a[i, k] = column[i] * inverse
            y[i] -= a[i, k] * y[k]
            for j in range(k + 1, i + 1):
                a[i, j] -= a[i, k] * column[j]
    for k in reversed(range(size)):
        later = (-a[i, k] * solution[i] for i in range(k + 1, size))
        solution[k] = named(f"{prefix}newton{k}", add(solution[k], *later))
    return concatenate(solution), concatenate(pivots)
