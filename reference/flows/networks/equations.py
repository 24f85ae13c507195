"""A system of equations h(x) = 0, and Newton's step on it.

The step comes from an orthogonal factorisation of the Jacobian J. It needs no pivoting, and unlike least squares it
never forms J'J, whose condition number is the square of J's.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from optigate.graph.algebra import add, as_linear, concatenate, constant, lift, matvec, named, substitute, total
from optigate.graph.calculus import dependents, push_forward
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Model
from optigate.problem.tensor import Tensor, matmul
from optigate.support.arrays import Bools, Ints
from optigate.support.errors import OptigateError
from optigate.support.matrices import cleaned

from .optimality import Conditions

MOST_EQUATIONS = 1024  # The Jacobian is derived row by row.
MOST_COUPLED = 36  # Unknowns or equations of one factorisation in the core, which grows with the cube.


def equality_gaps(model: Model) -> Node:
    """h of h(x) = 0: the rows with constant coefficients, and then the others."""
    rows = model.rows[model.rows.equal]
    return concatenate([matvec(rows.matrix, model.x) - rows.upper, model.curved[model.curved_equal]])


def is_system(model: Model) -> bool:
    """Whether the model has equalities, perhaps bounds, and nothing else."""
    only_equalities = model.rows.equal.all() and model.curved_equal.all() and len(model.rows) + model.curved.size > 0
    return bool(only_equalities) and "variable" not in model.objective.roles


def conditions_of(model: Model) -> Conditions:
    """What is zero at the model's solution."""
    if not is_system(model):
        return Conditions.of(model)
    gaps = equality_gaps(model)
    if gaps.size > MOST_EQUATIONS:
        raise OptigateError(f"Newton's step takes up to {MOST_EQUATIONS:,} equations, and there are {gaps.size:,}")
    return Equations(model.x, gaps, model.size, model.lower, model.upper)


@dataclass(frozen=True, eq=False)
class Block:
    """Independent parts of a system that have one Jacobian, as the columns of A·X = B have.

    `equations` and `unknowns` have a column of indices for each part, and `matrix` is the Jacobian, row by row.
    """

    matrix: Node
    equations: Ints
    unknowns: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.equations), len(self.unknowns)

    def solve(self, right: Node, prefix: str) -> Node:
        """The pseudoinverse of the matrix times each part of `right`, laid out like `unknowns`."""
        rows, columns = self.shape
        sides = Tensor(self.equations.shape, right[self.equations.ravel()])
        if (fixed := constant(self.matrix)) is not None:
            return _times(Tensor.of(cleaned(np.linalg.pinv(fixed.reshape(self.shape)))), sides).node
        if max(self.shape) > MOST_COUPLED:
            raise OptigateError(
                f"a system whose Jacobian varies may couple up to {MOST_COUPLED} equations or unknowns, "
                f"and this one couples {max(self.shape)}"
            )
        matrix = Tensor(self.shape, named(f"{prefix}jacobian", self.matrix))
        if rows <= columns:
            return _shortest_solution(matrix, sides, prefix).node
        inverse = _shortest_solution(matrix.transposed(), Tensor.of(np.eye(columns)), prefix).transposed()
        return _times(Tensor(inverse.shape, named(f"{prefix}pseudoinverse", inverse.node)), sides).node


def _times(left: Tensor, right: Tensor) -> Tensor:
    return matmul(left, right, ("", ""))


def _outer(column: Node, row: Node) -> Node:
    return _times(Tensor((column.size, 1), column), Tensor((1, row.size), row)).node


def _shortest_solution(matrix: Tensor, sides: Tensor, prefix: str) -> Tensor:
    """The shortest X with `matrix`·X = `sides`, by modified Gram-Schmidt on the rows.

    Each row is taken out of those below it, on both sides. The rows are then orthogonal, so each adds its own part.
    """
    rows, columns = matrix.shape
    width = sides.shape[1]
    left, right = matrix.node, sides.node
    duals, targets = [], []
    for k in range(rows):
        row = named(f"{prefix}row{k}", left[:columns])
        dual = named(f"{prefix}dual{k}", row / named(f"{prefix}pivot{k}", total(row * row)))
        target = named(f"{prefix}target{k}", right[:width])
        duals.append(dual)
        targets.append(target)
        if below := rows - k - 1:
            left = named(f"{prefix}rest{k}", left[columns:])
            shares = named(f"{prefix}shares{k}", _times(Tensor((below, columns), left), Tensor((columns,), dual)).node)
            left = left - _outer(shares, row)
            right = right[width:] - _outer(shares, target)
    return Tensor((columns, width), add(*map(_outer, duals, targets)))


@dataclass(frozen=True, eq=False)
class Equations(Conditions):
    """The conditions of a system: z is x, and g is h. The bounds limit x, and are never held."""

    @property
    def bounded(self) -> Bools:
        return np.zeros(self.z.size, dtype=bool)

    @cached_property
    def blocks(self) -> list[Block]:
        """The system, split into its independent parts."""
        jacobian = as_linear(concatenate(self.hessian))
        present = jacobian.bias != 0
        present[jacobian.rows] = True
        pattern = sparse.csr_array(present.reshape(self.g.size, self.z.size))
        _, labels = connected_components(sparse.block_array([[None, pattern], [pattern.T, None]]), directed=False)
        alike: dict[tuple[Node, int], list[tuple[Ints, Ints]]] = defaultdict(list)
        for label in np.unique(labels):
            equations, unknowns = (np.flatnonzero(side) for side in np.split(labels == label, [self.g.size]))
            if len(equations) and len(unknowns):
                matrix = jacobian[(equations[:, None] * self.z.size + unknowns).ravel()]
                alike[matrix, len(equations)].append((equations, unknowns))
        return [Block(matrix, *map(np.column_stack, zip(*parts, strict=True))) for (matrix, _), parts in alike.items()]

    def _in_order(self, parts: list[Node]) -> Node:
        """A vector over z, from one part for each block. An unknown in no equation gets zero."""
        places = np.concatenate([np.arange(0), *(block.unknowns.ravel() for block in self.blocks)])
        return matvec(sparse.eye_array(self.z.size, format="csc")[:, places], concatenate(parts))

    def newton(self, right: Node) -> tuple[Node, Node]:
        several = len(self.blocks) > 1
        moves = [block.solve(right, f"block{index}_" * several) for index, block in enumerate(self.blocks)]
        return self._in_order(moves), lift(np.zeros(0))

    @cached_property
    def as_inverse(self) -> Inverse | None:
        """The same system, if it is A·X = I or X·A = I for a matrix that varies."""
        if len(self.blocks) != 1:
            return None
        (block,) = self.blocks
        offset = constant(substitute(self.g, {self.z: lift(np.zeros(self.z.size))}))
        square = block.shape == block.unknowns.shape == block.equations.shape and block.unknowns.size == self.z.size
        if offset is None or not square or not block.matrix.roles or dependents(block.matrix, self.z):
            return None
        for sign in (1.0, -1.0):
            if np.array_equal(sign * offset[block.equations], -np.eye(len(block.equations))):
                return Inverse(self.z, sign * self.g, self.variables, self.lower, self.upper)
        return None


@dataclass(frozen=True, eq=False)
class Inverse(Equations):
    """A·X = I, with X itself in the place of A⁻¹ (Getz and Marsden 1997). A step is two matrix products."""

    @cached_property
    def _x(self) -> Tensor:
        (block,) = self.blocks
        return Tensor(block.shape, self.z[block.unknowns.ravel()])

    def start(self, given: Node) -> Node:
        """A'/‖A‖², from which the iteration converges for any regular A. X = 0 is a point of rest."""
        if given != lift(np.zeros(given.size)):
            return given
        (block,) = self.blocks
        scale = 1 / total(block.matrix * block.matrix)
        return self._in_order([Tensor(block.shape, block.matrix).transposed().node * scale])

    def drive(self, gain: float, changes: Mapping[Source, Node]) -> Node:
        """(gain·A + ΔA)·X - gain·I, in which the error and the drift share one product."""
        (block,) = self.blocks
        drift = (push_forward(block.matrix, source, change) for source, change in changes.items())
        ahead = Tensor(block.shape, named("matrix_ahead", add(gain * block.matrix, *drift)))
        drive = _times(ahead, self._x).node - gain * np.eye(block.shape[0]).ravel()
        return drive[np.argsort(block.equations.ravel())]

    def newton(self, right: Node) -> tuple[Node, Node]:
        (block,) = self.blocks
        move = _times(self._x, Tensor(block.shape, right[block.equations.ravel()]))
        return self._in_order([move.node]), lift(np.zeros(0))
