"""The sizes of variables, as their bounds give them."""

from __future__ import annotations

import numpy as np

from optigate.graph.algebra import as_linear
from optigate.graph.nodes import Node
from optigate.problem.model import Model
from optigate.problem.presolve import tidy
from optigate.support.arrays import Floats, power_of_two

# Sizes between these two need no units of their own.
SMALL = 2.0**-6
LARGE = 2.0**10


def constant_entries(bound: Node, otherwise: float) -> Floats:
    """A bound's entries, with `otherwise` for those that depend on parameters."""
    affine = as_linear(bound)
    values = affine.bias.copy()
    values[affine.rows] = otherwise
    return values


def bound_sizes(model: Model) -> Floats:
    """For each entry of x, the larger magnitude of its two constant bounds; infinity where it lacks one."""
    tidied = tidy(model)
    return np.maximum(np.abs(constant_entries(tidied.lower, np.inf)), np.abs(constant_entries(tidied.upper, np.inf)))


def small_units(model: Model) -> Floats:
    """A power of two for each entry whose bounds are small, and else one. A large bound often stands for none."""
    sizes = bound_sizes(model)
    return power_of_two(np.where((sizes > 0) & (sizes < SMALL), sizes, 1.0))


def own_units(sizes: Floats) -> Floats:
    """A power of two for each size that is far from one, and else one."""
    far = ((sizes > 0) & (sizes < SMALL)) | ((sizes > LARGE) & np.isfinite(sizes))
    return power_of_two(np.where(far, sizes, 1.0))
