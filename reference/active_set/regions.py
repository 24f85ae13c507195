"""Splits a polytope by which of some affine functions is the greatest.

A polytope is the points z of the box [-1, 1]^d with rows·(z, 1) >= 0. A function is one such row.
"""

from typing import NamedTuple

import numpy as np

from optigate.support.arrays import Floats, Ints, compiled, compiled_in_place

THINNEST = 1e-7  # Each cut is moved in by this much, so that no region is only a face or round-off.
_MET = 1e-10
_PARALLEL = 1e-9
_TIED = 1e-11  # Of their size. Two functions this close are one, and the first wins.
_MOST_PIVOTS = 500  # Of a linear program in a few dimensions, which takes some tens.


class Region(NamedTuple):
    """A polytope, with the points of it that have the least and the greatest of each coordinate."""

    rows: Floats
    extremes: Floats

    @staticmethod
    def box(size: int) -> "Region":
        return Region(np.zeros((0, size + 1)), np.vstack([-np.eye(size), np.eye(size)]))

    @property
    def point(self) -> Floats:
        return np.asarray(self.extremes.sum(axis=0) / max(len(self.extremes), 1))


@compiled
def _lowest(rows: Floats, count: int, axis: int, sign: float, point: Floats) -> bool:
    """Put into `point` the least of sign·z[axis] over the first `count` rows. False if they leave no point.

    This is the dual simplex method, from a corner of the box. If it stalls, the polytope counts as not empty.
    """
    size = len(point)
    edges = np.eye(size)  # Along edge k, the k-th of the rows that meet in the corner rises by 1.
    prices = np.full(size, _PARALLEL)
    edges[axis, axis], prices[axis] = sign, 1.0
    for i in range(size):
        point[i] = -edges[i, i]
    rises = np.zeros(size)
    for _ in range(_MOST_PIVOTS):
        worst, least = -1, -_MET
        for row in range(count):
            value = rows[row, size]
            for i in range(size):
                value += rows[row, i] * point[i]
            if value < least:
                worst, least = row, value
        if worst < 0:
            return True
        leaving, ratio = -1, np.inf
        for k in range(size):
            rises[k] = 0.0
            for i in range(size):
                rises[k] += rows[worst, i] * edges[k, i]
            if rises[k] > _PARALLEL and prices[k] / rises[k] < ratio:
                leaving, ratio = k, prices[k] / rises[k]
        if leaving < 0:
            return False
        for i in range(size):
            edges[leaving, i] /= rises[leaving]
            point[i] -= least * edges[leaving, i]
        for k in range(size):
            prices[k] = ratio if k == leaving else max(prices[k] - ratio * rises[k], 0.0)
            for i in range(size if k != leaving else 0):
                edges[k, i] -= rises[k] * edges[leaving, i]
    return True


@compiled_in_place
def _span(row: Floats, extremes: Floats) -> tuple[float, float]:
    """The least and the greatest value of a function over the box around a region."""
    size = len(row) - 1
    least = most = row[size]
    for i in range(size):
        ends = row[i] * extremes[i, i], row[i] * extremes[size + i, i]
        least += min(ends)
        most += max(ends)
    return least, most


@compiled_in_place
def _with_cuts(rows: Floats, count: int, functions: Floats, rivals: Ints, winner: int, extremes: Floats) -> int:
    """Add to `rows` what the winner needs to beat each rival. Gives their new count, or -1 if it cannot."""
    size = functions.shape[1] - 1
    for rival in rivals:
        cut = rows[count]
        length = scale = 0.0
        for i in range(size + 1):
            cut[i] = functions[winner, i] - functions[rival, i]
            length += cut[i] ** 2 * (i < size)
            scale += abs(functions[winner, i]) + abs(functions[rival, i])
        least, most = _span(cut, extremes)
        if max(-least, most) <= _TIED * scale:
            if rival < winner:
                return -1
        elif most <= 0:
            return -1
        elif least < 0:
            for i in range(size + 1):
                cut[i] /= length**0.5
            cut[size] -= THINNEST
            count += 1
    return count


@compiled
def _split(own: Floats, extremes: Floats, functions: Floats) -> list[tuple[int, Floats, Floats]]:
    parts = []
    size = functions.shape[1] - 1
    spans = np.zeros((2, len(functions)))
    for number in range(len(functions)):
        spans[0, number], spans[1, number] = _span(functions[number], extremes)
    rivals = np.flatnonzero(spans[1] >= spans[0].max())
    rows = np.zeros((2 * size + len(own) + len(rivals) + 1, size + 1))
    for i in range(size):  # The box around the region.
        rows[i, i], rows[i, size] = 1.0, -extremes[i, i]
        rows[size + i, i], rows[size + i, size] = -1.0, extremes[size + i, i]
    first = 2 * size + len(own)
    rows[2 * size : first] = own
    point = np.zeros(size)
    for rival in rivals:
        winner = int(rival)
        count = _with_cuts(rows, first, functions, rivals, winner, extremes)
        if count == first:
            parts.append((winner, own, extremes))
        elif count > first and _lowest(rows, count, 0, 1.0, point):
            found = extremes.copy()
            for end in range(2 * size):
                if not _lowest(rows, count, end % size, 1.0 if end < size else -1.0, found[end]):
                    found[end] = extremes[end]
            cutting = [row for row in range(2 * size, count) if _span(rows[row], found)[0] <= _MET]
            parts.append((winner, rows[np.array(cutting, dtype=np.int64)], found))
    return parts


def split(region: Region, functions: Floats) -> list[tuple[int, Region]]:
    """Each function that is the greatest somewhere, by its number, with that part of the region."""
    return [(winner, Region(rows, ends)) for winner, rows, ends in _split(*region, np.ascontiguousarray(functions))]
