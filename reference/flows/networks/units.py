"""Projection and proximal units, as graphs of sums, products, clips, choices and one table.

Each takes the vectors of all stages end to end, `width` entries to a stage, so the schedule pipelines the
stages through the same multipliers and tables. docs/cones.md has their latency and error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from optigate.graph import kinks
from optigate.graph.algebra import apply, clip, named, repeat, row_sums, select
from optigate.graph.nodes import Node, Operand
from optigate.support.arrays import Floats

# The squared length must fit one word, so each octave that the normalised lengths span costs the result two bits.
_SPAN = 2.0
_TOP = 0.75  # Of a power of two, so that a format's headroom costs the normalised vectors no bit.


@dataclass(frozen=True)
class Ranging:
    """How a unit keeps its precision on short vectors, as a floating-point number is normalised.

    Each of the `gains` in turn amplifies a vector whose entries then stay below `top`. Each is at most the square of
    the next, so the largest entry ends within `_SPAN` of `top`. A vector that is shorter than `floor` is divided by
    that in the place of its length, so the unit's error at the apex is at most a quarter of `floor`.
    """

    top: float
    gains: tuple[float, ...]

    @staticmethod
    def spanning(longest: float, shortest: float) -> Ranging:
        """The fewest gains that serve vectors from `shortest` to about `longest`."""
        top = _TOP * 2.0 ** math.ceil(math.log2(longest / _TOP))
        gains: list[float] = []
        while (span := _SPAN * math.prod(gains)) < top / shortest:
            gains.insert(0, min(span, 2.0 ** math.ceil(math.log2(top / shortest / span))))
        return Ranging(top, tuple(gains))

    @property
    def floor(self) -> float:
        return self.top / (_SPAN * math.prod(self.gains))


def polar(v: Node, width: int, ranging: Ranging) -> tuple[Node, Node]:
    """The direction of each vector, and its length."""
    peak = kinks.largest(apply("abs", v), width, "max")
    amplified = v
    for gain in ranging.gains:
        excess = named("range", peak - ranging.top / gain)  # Negative where this gain is safe.
        amplified = select(repeat(excess, width), gain * amplified, amplified)
        peak = select(excess, gain * peak, peak)
    square = clip(row_sums(amplified * amplified, width), (ranging.top / _SPAN) ** 2, np.inf)
    inverse = named("inverse_length", square**-0.5)
    direction = named("direction", amplified * repeat(inverse, width))
    return direction, named("length", row_sums(direction * v, width))


def onto_ball(v: Node, width: int, radius: Node) -> Node:
    """The nearest point with ‖v‖ <= radius, for a radius that stays away from zero: v, or else v·radius / ‖v‖."""
    square = named("square", row_sums(v * v, width))
    limit = named("squared_radius", radius * radius)
    inverse = named("inverse_length", clip(square, limit, np.inf) ** -0.5)
    outside = named("stretched", v * repeat(radius, width)) * repeat(inverse, width)
    return select(repeat(named("excess", square - limit), width), v, outside)


def onto_small_ball(v: Node, width: int, radius: Node, ranging: Ranging) -> Node:
    """As `onto_ball`, for a radius that may shrink to nothing."""
    direction, length = polar(v, width, ranging)
    return _shortened(v, width, direction, length, radius)


def onto_cone(
    v: Node, t: Node, ranging: Ranging, share: Floats, lowest: Operand = 0.0, highest: Operand = np.inf
) -> tuple[Node, Node]:
    """The nearest (v, t) with ‖v‖ <= t and `lowest` <= t <= `highest`, where `lowest` is not negative.

    The distance is share·‖Δv‖² + (1 - share)·Δt², so a `share` of one half gives the Euclidean projection. A point
    outside meets the cone at the height share·‖v‖ + (1 - share)·t, in the direction of v.
    """
    width = v.size // t.size
    direction, length = polar(v, width, ranging)
    height = named("height", clip(share * length + (1 - share) * t, clip(t, lowest, highest), highest))
    return _shortened(v, width, direction, length, height), height


def _shortened(v: Node, width: int, direction: Node, length: Node, limit: Node) -> Node:
    """v where it is shorter than `limit`, to the last bit, and else its direction times the limit."""
    excess = named("excess", length - limit)
    return select(repeat(excess, width), v, direction * repeat(limit, width))


def shrink(v: Node, left: Node, right: Node) -> Node:
    """The proximal map of max(left·v, right·v): a dead zone from `left` to `right`.

    With slopes -w and w it is the soft threshold of the 1-norm, and with 0 and w that of the hinge.
    """
    return v - clip(v, left, right)


def huber_shrink(v: Node, weight: Node, knee: Node) -> Node:
    """The proximal map of weight·huber(v, knee)."""
    force = named("huber_force", 2 * weight * knee)
    return v - clip(v * named("huber_share", 1 - 1 / (1 + 2 * weight)), -force, force)
