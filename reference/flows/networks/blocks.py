"""The terms of a conic form as blocks of a network's rows, each with the unit that projects on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from optigate.graph.algebra import clip, concatenate, lift, named
from optigate.graph.calculus import pull_back
from optigate.graph.nodes import Node, Source, evaluate
from optigate.problem.conic import conic_form
from optigate.problem.model import pick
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
from optigate.support.arrays import Floats, Ints, power_of_two
from optigate.support.matrices import definite

from . import units
from .landscape import Landscape

_APEX_SHARE = 0.5  # Of the tolerance: the shortest vector that a unit resolves. Its error there is a quarter of that.
_OVERSHOOT = 4.0  # A unit's input is an optimum plus a multiplier, and is taken to be up to this much longer.
_STEADY_RADIUS = 16.0  # A ball needs no ranging if its radius is never this many times shorter than its vectors.
_SHARE_OCTAVES = 6  # A cone's height is weighted at most 2^6 times more or less than its vector.
_ROUND_OFF = 1e-9  # An eigenvalue this far below zero, on a unit diagonal, still counts as convex.


@dataclass(frozen=True, eq=False)
class Block:
    """The rows `scales · term.arguments`, with one scale for each of the term's sets or costs.

    `lower` and `upper` are bounds on the `bounded_rows` that the unit applies as well, before scaling. That is exact,
    and saves those bounds a row of their own.
    """

    term: Term
    land: Landscape
    scales: Floats
    lower: Node
    upper: Node

    @staticmethod
    def of(term: Term, land: Landscape) -> Block:
        if isinstance(term, Paraboloid):
            heights = _at_optima(split_heights(term.arguments, term.width)[1], land).mean(axis=0)
            term = term.as_cone(np.where(heights > land.tolerance**2, heights, 1.0))
        unbounded = lift(np.full(term.count, np.inf))
        return Block(term, land, np.ones(term.count), -unbounded, unbounded)

    @property
    def size(self) -> int:
        return self.term.arguments.size

    @property
    def rows(self) -> Node:
        return self.term.arguments * np.repeat(self.scales, self.term.width)

    @property
    def bounded_rows(self) -> Ints:
        """The rows that `lower` and `upper` bound: a cone's heights, the arguments of a cost of one entry, or none."""
        if isinstance(self.term, Ball | Length):
            return np.arange(0)
        return np.arange(self.term.width - 1, self.size, self.term.width)

    def evened(self, values: Floats) -> Floats:
        """Positive `values` for the rows, such as weights, as the unit needs them.

        The entries of a vector share their geometric mean. A cone's height keeps its own, moved to where the
        share of the vector is 2^-k or 1 - 2^-k, which takes no multiplier.
        """
        table = values.reshape(self.term.count, self.term.width)
        vector = table[:, :-1] if isinstance(self.term, Cone) else table
        mean = np.exp(np.log(vector).mean(axis=1, keepdims=True))
        even = np.repeat(mean, self.term.width, axis=1)
        if isinstance(self.term, Cone):
            ratio = table[:, -1] / mean[:, 0]
            steps = np.clip(power_of_two(1 + np.maximum(ratio, 1 / ratio)), 2, 2**_SHARE_OCTAVES) - 1
            even[:, -1] *= np.where(ratio >= 1, steps, 1 / steps)
        return even.ravel()

    def nearest(self, w: Node, weights: Floats) -> Node:
        """The z that minimises the term's cost plus ½ Σ weights·(z - w)², within its set. The weights are `evened`."""
        term = self.term
        table = weights.reshape(term.count, term.width)
        per_slope = 1 / (self.scales * table[:, 0])  # How far a unit slope of the cost moves z.
        lower = self.lower * self.scales
        upper = self.upper * self.scales
        match term:
            case Ball():
                return self._onto_ball(w, term.radius * self.scales)
            case Length():
                return w - self._onto_ball(w, term.weight * per_slope)
            case Cone():
                share = np.round(table[:, 0] / (table[:, 0] + table[:, -1]) * 2**_SHARE_OCTAVES) / 2**_SHARE_OCTAVES
                v, t = split_heights(w, term.width)
                return with_heights(*units.onto_cone(v, t, self._ranging(), share, clip(lower, 0.0, np.inf), upper))
            case Corner():
                return clip(units.shrink(w, term.left * per_slope, term.right * per_slope), lower, upper)
            case Huber():
                weight = term.weight * (per_slope / self.scales)
                return clip(units.huber_shrink(w, weight, term.knee * self.scales), lower, upper)
        raise TypeError(f"no unit projects on {type(term).__name__}")

    def _onto_ball(self, v: Node, radius: Node) -> Node:
        if self.term.width == 1:
            return clip(v, -radius, radius)
        radii = _at_optima(radius, self.land)
        longest = max(radii.max(), np.abs(_at_optima(self.rows, self.land)).max())
        radius = named("radius", radius)
        if radii.min() * _STEADY_RADIUS > longest:
            return units.onto_ball(v, self.term.width, radius)
        return units.onto_small_ball(v, self.term.width, radius, self._ranging(radii.max()))

    def _ranging(self, at_least: float = 0.0) -> units.Ranging:
        """Ranges from the longest vector at an optimum down to what the tolerance can see in the smallest case."""
        land = self.land
        sizes = np.abs(_at_optima(self.rows, land)).max(axis=1)
        lengths = row_lengths(self.rows, land)
        unit_move = float(lengths[lengths > 0].min(initial=np.inf))  # Of a row, as a variable moves by one.
        longest = max(float(sizes.max()), at_least)
        if longest < land.tolerance * unit_move < np.inf or not longest:  # Every optimum is at the apex.
            longest = unit_move if unit_move < np.inf else 1.0
        smallest = max(float(sizes.min()), min(longest, unit_move))
        return units.Ranging.spanning(_OVERSHOOT * longest, _APEX_SHARE * land.tolerance * smallest)


@dataclass(frozen=True, eq=False)
class Split:
    """A problem as the landscape of its smooth part, and blocks for the rest. No `condition` may be negative."""

    land: Landscape
    blocks: tuple[Block, ...]
    conditions: Node


@lru_cache(maxsize=8)
def split(land: Landscape) -> Split:
    form = conic_form(land.model)
    if form.smooth is land.model:
        return Split(land, (), form.conditions)
    quadratic = form.smooth.quadratic
    smooth = replace(
        land,
        model=form.smooth,
        optima=_at_optima(form.completion, land),
        convex_quadratic=quadratic is not None and definite(quadratic[0], -_ROUND_OFF),
    )
    return Split(smooth, tuple(Block.of(term, smooth) for term in form.terms), form.conditions)


def nearest(blocks: tuple[Block, ...], w: Node, weights: Floats) -> Node:
    """Each block's unit on its part of `w`."""
    ends = np.cumsum([block.size for block in blocks], dtype=np.int64)
    parts = [slice(end - block.size, end) for block, end in zip(blocks, ends, strict=True)]
    return concatenate([block.nearest(w[part], weights[part]) for block, part in zip(blocks, parts, strict=True)])


@lru_cache(maxsize=64)
def _at_optima(node: Node, land: Landscape) -> Floats:
    return evaluate(node, land.model.bind(land.cases, land.optima))


@lru_cache(maxsize=16)
def jacobian(rows: Node, land: Landscape) -> Floats:
    """The slopes of `rows` at the first optimum."""
    model = land.model
    chosen = Source("parameter", "chosen row", rows.size)
    point = model.bind(pick(land.cases, 0), land.optima[:1]) | {chosen: np.eye(rows.size)}
    return np.nan_to_num(evaluate(pull_back(rows, model.x, chosen), point), posinf=0.0, neginf=0.0)


def row_lengths(rows: Node, land: Landscape) -> Floats:
    """The length of each row's gradient at the first optimum."""
    return np.asarray(np.linalg.norm(jacobian(rows, land), axis=1))
