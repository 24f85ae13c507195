"""The product M·r of `splitting` as two sweeps over the stages, so that its work grows with their number alone.

M is G·G' between two diagonal scalings, where G takes each stage's free moves d to the rows. A stage acts on all later
rows only through a few numbers f, as many as a plant has states. So G is a sweep from the first stage to the last, and
G' is the same sweep backwards. The basis of f makes each stage's matrix orthonormal along it. No coefficient of G is
then above one, no sweep amplifies round-off, and one format suits all stages.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from optigate.graph.algebra import concatenate, matvec, named
from optigate.graph.nodes import Feedback, Node
from optigate.support.arrays import Floats, Ints, Sparse
from optigate.support.matrices import cleaned

from .stages import Factor, Stages, last_of

_Block = tuple[Ints, Ints, Floats]  # The signals that a matrix gives, those that it takes, and the matrix.


@dataclass(frozen=True, eq=False)
class Swept:
    """The `rows` M·r, and the point `x` at which they have those values. Only its first stages may be computed."""

    rows: Node
    x: Node


def _sweep(name: str, blocks: Sequence[_Block], given: Node) -> Node:
    """The signals that the `blocks` give in turn, from those `given` and from each other. The rest are 0."""
    size = given.size
    order = np.concatenate([gives for gives, _, _ in blocks])
    columns = np.concatenate([takes for _, takes, _ in blocks])
    pick = sparse.eye_array(size, format="csr")
    matrix = sparse.block_diag([sparse.csr_array(cleaned(block)) for _, _, block in blocks]) @ pick[columns]
    outside = given * np.isin(np.arange(size), order, invert=True).astype(np.float64)
    earlier = Feedback(name, len(order), given.roles)
    return matvec(pick[order].T, named(name, matvec(matrix, outside) + matvec(matrix @ pick[order].T, earlier)))


def _placed(vector: Node, size: int) -> Node:
    return concatenate([vector, np.zeros(size - vector.size)])


def swept(stages: Stages, factors: Sequence[Factor], matrix: Sparse, weights: Floats, r: Node, read: Ints) -> Swept:
    """For rows with that `matrix` and those `weights`. Of x, the entries `read` are wanted."""
    root = np.sqrt(weights)
    typical = float(np.median(root))
    bands = stages.bands(sparse.csr_array(matrix.multiply(root[:, None])), last_of(matrix, stages.stage))
    signals = r.size  # The rows have the first numbers, and then come f and d.
    onward, seen = np.arange(0), np.zeros((0, len(stages.members[-1])))  # The next stage's f, as seen·x.
    backward: list[_Block] = []
    forward: list[_Block] = []
    moves: list[Ints] = []
    for (rows, own, before), factor in reversed(list(zip(bands, factors, strict=True))):
        shown = np.vstack([seen, own])
        carried = shown @ factor.carry + np.vstack([np.zeros((len(seen), before.shape[1])), before])
        basis, seen = _orthonormal(cleaned(carried))
        block = np.hstack([basis, shown @ factor.spread])
        takes = signals + np.arange(block.shape[1])
        gives = np.concatenate([onward, rows])
        scale = np.concatenate([np.ones(len(onward)), root[rows] / typical])
        backward.append((takes, gives, block.T * scale))
        forward.insert(0, (gives, takes, block / scale[:, None]))
        onward = takes[: len(seen)]
        moves.insert(0, takes[len(seen) :])
        signals += len(takes)
    d = _sweep("backward", backward, _placed(r, signals))

    points: list[_Block] = []
    earlier = np.arange(0)
    last = stages.stage[read].max(initial=0)
    for members, factor, move in zip(stages.members[: last + 1], factors, moves, strict=False):
        points.append((signals + members, np.append(earlier, move), np.hstack([factor.carry, typical * factor.spread])))
        earlier = signals + members
    x = _sweep("pulled", points, _placed(d, signals + len(stages.stage)))[signals:]
    return Swept(_sweep("forward", forward, d)[: r.size], x)


def _orthonormal(matrix: Floats) -> tuple[Floats, Floats]:
    """Q with orthonormal columns and U, with Q·U = `matrix`. Equal matrices give equal factors, also in sign."""
    used = matrix.any(axis=0)
    basis, triangle = np.linalg.qr(matrix[:, used])
    signs = np.where(np.diagonal(triangle) < 0, -1.0, 1.0)
    factor = np.zeros((len(signs), matrix.shape[1]))
    factor[:, used] = signs[:, None] * triangle
    return basis * signs, factor
