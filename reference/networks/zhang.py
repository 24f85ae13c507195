"""The Zhang network, which tracks a moving optimum (Sun, Tian and Wang 2019; the equations are re-derived)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optigate.reference.graph.algebra import (
    add,
    clip,
    concatenate,
    constant,
    lift,
    matvec,
    named,
    select,
    substitute,
    total,
)
from optigate.reference.graph.calculus import gradient, push_forward, split_affine
from optigate.reference.graph.nodes import Node, Source, ordered
from optigate.reference.problem.model import Model
from optigate.reference.simulate.formulas import Formula, backward_difference
from optigate.reference.simulate.step import Register, Step, history, state, weighted_sum
from optigate.reference.support.errors import OptigateError
from optigate.reference.support.matrices import cleaned, independent_rows

MOST_UNKNOWNS = 24  # For a Hessian that varies; the factorisation grows with the cube.
_ROUND_OFF = 1e-12  # An eigenvalue below this share of the Hessian's largest entry counts as zero.


@dataclass(frozen=True, eq=False)
class Conditions:
    """The optimality conditions g(z) = 0, where z is x followed by the equalities' multipliers."""

    z: Source
    g: Node
    variables: int

    @staticmethod
    def of(model: Model, augmentation: float = 0.0) -> Conditions:
        """The gradient of the Lagrangian, plus `augmentation`·|gaps|²/2 to make its Hessian definite off the rows."""
        rows = model.rows[independent_rows(model.rows.matrix.toarray())]
        gaps = concatenate([matvec(rows.matrix, model.x) - rows.upper, model.curved])
        z = Source("variable", "z", model.size + gaps.size)
        x = z[: model.size]
        multipliers = z[model.size :]
        gaps = model.at(gaps, x)
        lagrangian = model.at(model.objective, x) + total((multipliers + 0.5 * augmentation * gaps) * gaps)
        return Conditions(z, gradient(lagrangian, z), model.size)

    def hessian(self) -> list[Node]:
        """The rows of the Jacobian of g."""
        return [gradient(self.g[index], self.z) for index in range(self.z.size)]

    def drift(self, changes: Mapping[Source, Node]) -> Node:
        """The change of g when its sources change by these amounts."""
        return add(np.zeros(self.z.size), *(push_forward(self.g, s, change) for s, change in changes.items()))

    def newton(self, right: Node) -> tuple[Node, Node]:
        """H⁻¹·right, and the pivots that must stay positive."""
        if (affine := split_affine(self.g, self.z)) is not None:
            hessian = affine[0].toarray()
            if (np.linalg.eigvalsh(hessian) > _ROUND_OFF * np.abs(hessian).max()).sum() != self.variables:
                raise OptigateError("the Hessian is not positive definite, so there is no minimum to track")
            return matvec(cleaned(np.linalg.inv(hessian)), right), lift(np.zeros(0))
        if self.z.size > MOST_UNKNOWNS:
            raise OptigateError(f"a Hessian that varies is limited to {MOST_UNKNOWNS} variables and equalities")
        solution, pivots = _ldl_solve(self.hessian(), right)
        signs = np.where(np.arange(self.z.size) < self.variables, 1.0, -1.0)
        return solution, concatenate(
            [select(-sign * pivot, 0.0, -1.0) for sign, pivot in zip(signs, pivots, strict=True)]
        )


def _ldl_solve(rows: list[Node], right: Node) -> tuple[Node, list[Node]]:
    """Solve by LDL' without pivoting. Whatever is constant in the factors folds away."""
    size = len(rows)
    a = {(i, j): rows[i][j] for i in range(size) for j in range(i + 1)}
    y = [right[i] for i in range(size)]
    solution, pivots = [], []
    for k in range(size):
        pivots.append(named(f"pivot{k}", a[k, k]))
        if (fixed := constant(pivots[k])) is not None and not fixed[0]:
            raise OptigateError("the Hessian is singular, so there is no single minimum to track")
        inverse = 1 / pivots[k]
        column = {i: a[i, k] for i in range(k + 1, size)}
        y[k] = named(f"forward{k}", y[k])
        solution.append(y[k] * inverse)
        for i in column:
            a[i, k] = column[i] * inverse
            y[i] -= a[i, k] * y[k]
            for j in range(k + 1, i + 1):
                a[i, j] -= a[i, k] * column[j]
    for k in reversed(range(size)):
        later = (-a[i, k] * solution[i] for i in range(k + 1, size))
        solution[k] = named(f"newton{k}", add(solution[k], *later))
    return concatenate(solution), pivots


def zhang(model: Model, conditions: Conditions, formula: Formula, gain: float, sample: float) -> Step:
    """dz/dt = -H⁻¹(γ·g + ∂g/∂t), so that dg/dt = -γ·g; `gain` is γ times the sampling gap.

    A parameter's rate of change comes from its past samples. Euler steps fill the formula's history.
    """
    z = state("x", conditions.z.size)
    tick = state("sample", 1)
    age = state("age", 1)
    registers: list[Register] = []
    changes: dict[Source, Node] = {}
    for parameter in model.parameters:
        past = history(parameter, parameter, formula.order)
        registers += past
        difference = weighted_sum(backward_difference(formula.order), parameter, past)
        changes[parameter] = named(f"{parameter.name}_change", difference)
    start = concatenate([model.start, np.zeros(z.size - model.size)])
    now: dict[Source, Node] = {conditions.z: z}
    if model.time is not None:
        changes[model.time] = lift(sample)
        now[model.time] = named("t", sample * tick)
        start = substitute(start, {model.time: lift(0.0)})
    right = named("drive", gain * conditions.g + conditions.drift(changes))
    move, pivots = (substitute(node, now) for node in conditions.newton(right))
    move = named("move", move)
    past = history(z, start, len(formula.history) - 1)
    registers += past
    update = weighted_sum(formula.history, z, past) - formula.drive * move
    if past:
        registers.append(Register(age, lift(0.0), clip(age + 1, 0.0, float(len(past)))))
        update = select(age - (len(past) - 0.5), z - move, update)
    if tick in ordered([update, pivots]):
        registers.append(Register(tick, lift(0.0), tick + 1))
    return Step(
        inputs=model.parameters,
        registers=(Register(z, start, update), *registers),
        residuals=(),
        answer=z[: model.size],
        pivots=pivots,
    )
