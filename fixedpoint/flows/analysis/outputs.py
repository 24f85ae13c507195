"""A binary point for each output. The core computes them all at one size, and only their formats differ."""

from __future__ import annotations

import numpy as np

from optigate.graph.algebra import clip
from optigate.graph.nodes import Clip, Node
from optigate.reference.oracle.tolerance import ErrorMeasure
from optigate.support.arrays import Floats, Ints

_SHARED_OCTAVES = 3  # An output this near to the largest shares its format, which spares a shift.


def output_exponents(measure: ErrorMeasure, answers: Floats) -> Ints:
    """For each entry, by which power of two its output is smaller than the largest, on these `answers`."""
    sizes = measure.allowed(answers).max(axis=0)
    exponents = np.round(np.log2(sizes / sizes.max())).astype(np.int64)
    return np.where(exponents < -_SHARED_OCTAVES, exponents, 0)


def levelled(answer: Node, exponents: Ints) -> Node:
    """The answer over 2^exponents. A clip stays the last operation, so that the outputs keep to their bounds."""
    if not exponents.any():
        return answer
    factors = np.ldexp(1.0, -exponents)
    if isinstance(answer, Clip):
        return clip(*(operand * factors for operand in answer.operands))
    return answer * factors
