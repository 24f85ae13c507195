"""The Douglas-Rachford flow, for convex quadratic objectives with linear rows, cones and kinks of constant matrices."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from optigate.graph.algebra import clip, concatenate, matvec, named
from optigate.graph.calculus import split_affine
from optigate.graph.nodes import Node
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.arrays import Floats

from .base import Network, Option, Settings, gain, zeros
from .blocks import nearest, split
from .landscape import Landscape
from .resolvent import resolvent_of

# The step is a dense product, and its matrices come from dense factorisations.
DENSE_LIMIT = 600  # Variables plus rows, counting no more rows than variables.
_MOST_ROWS = 4000
_FACTORED = 3  # With this many rows to a variable, the two factors of M are cheaper than M.
_SMALLEST_AXIS = 6  # Rows. A smaller product saves fewer cycles than its own rounding costs.

_WEIGHTS = [2 ** (k / 3) for k in range(-48, 49)]
_RELAXATIONS = [0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 1.875, 2.0]  # Each costs one adder at most.
RESTARTS = [0, *(2**k for k in range(4, 14))]


def splitting(land: Landscape, settings: Settings) -> Flow:
    """z = P(w), r = 2z - w, dw/dt = M·r + c - z. P clips the plain rows, and is each block's unit on its own.

    With the `origin` at the unconstrained optimum, the plain rows are measured from there. Then c is zero, the start
    is closer, and r needs fewer bits. A block's rows are always its unit's arguments, and only start there.
    """
    parts = resolvent_of(land)
    model = split(land).land.model
    plain = len(parts.rows)
    maps = parts.maps(settings["weight"], settings["focus"])
    if settings["origin"] == "unconstrained":
        centre = parts.unconstrained
        at_centre = matvec(parts.matrix, centre)
        origin = named("origin", at_centre[:plain])
        start = concatenate([zeros(plain), at_centre[plain:] + parts.offsets])
        rest = start  # The value of r that gives x = centre.
    else:
        centre = maps.centre
        at_centre = matvec(parts.matrix, centre)
        origin = zeros(plain)
        start = zeros(at_centre.size)
        rest = concatenate([zeros(plain), parts.offsets])
    shift = concatenate([origin, -parts.offsets])  # C·x = z + shift
    c = rest if rest is start else at_centre - shift

    w = state("w", start.size)
    clipped = clip(w[:plain], named("lower", parts.rows.lower - origin), named("upper", parts.rows.upper - origin))
    z = concatenate([clipped, nearest(parts.blocks, w[plain:], maps.weights[plain:])])
    z = z if parts.blocks else named("z", z)
    r = named("r", 2 * z - w)
    pulled = matvec(maps.readout, r - rest)
    if w.size > _FACTORED * model.size:
        pulled = named("pulled", pulled)
        rate = matvec(parts.matrix, pulled) + c - z
    elif parts.blocks:  # With z = (r + w)/2, the units' results go into r alone, which saves an adder for each row.
        step = settings["step"]
        product = _axis_by_axis(step * (maps.step - np.eye(w.size) / 2), r)
        rate = product * (1 / step) - w * 0.5 + c - matvec(maps.step, rest)
    else:
        rate = matvec(maps.step, r) + c - z
    return Flow(
        neurons=[Neuron(w, start, rate)],
        answer=model.at(model.answer, parts.prefer_bounds(pulled + centre, z + shift)),
        restart=int(settings["restart"]),
        metric=None if parts.blocks else maps.weights,
        slack=split(land).conditions,
    )


def _axis_by_axis(matrix: Floats, r: Node) -> Node:
    """matrix·r, as one dense product for each group of rows that the matrix couples.

    A vehicle's axes often meet only in its cones. Apart, their products run side by side, and skip the zeros.
    """
    count, axis_of = connected_components(matrix != 0, directed=False)
    axes = [np.flatnonzero(axis_of == axis) for axis in range(count)]
    if count == 1 or min(map(len, axes)) < _SMALLEST_AXIS:
        return matvec(matrix, r)
    products = [named("axis", matvec(matrix[np.ix_(rows, rows)], r[rows])) for rows in axes]
    return concatenate(products)[np.argsort(np.concatenate(axes))]


def _options(land: Landscape) -> dict[str, Option]:
    parts = resolvent_of(land)
    singular = not parts.strictly_convex
    focused = len(parts.rows) and (singular or not land.model.parameters)
    return {
        "weight": Option(_WEIGHTS, 1.0),
        "step": Option(_RELAXATIONS, 1.5),
        "focus": gain(1.0, octaves=8) if focused else Option([1.0], 1.0),
        "origin": Option(["zero"], "zero") if singular else Option(["unconstrained", "zero"], "unconstrained"),
        "restart": Option(RESTARTS if singular else [0], 0),
    }


def _objection(land: Landscape) -> str | None:
    smooth = split(land).land
    model = smooth.model
    blocks = split(land).blocks
    if not smooth.convex_quadratic:
        found = "nonconvex" if model.quadratic else "not one"
        return f"needs a convex quadratic program with constant matrices, and this problem is {found}"
    if any(split_affine(block.rows, model.x) is None for block in blocks):
        return "needs constant matrices inside its cones and kinks"
    rows = len(model.rows) + sum(block.size for block in blocks)
    if model.size + min(rows, model.size) > DENSE_LIMIT or rows > _MOST_ROWS:
        return f"builds dense matrices, which are too large for {model.size:,} variables and their rows"
    return None


SPLITTING = Network(
    name="splitting", flow=splitting, options=_options, objection=_objection, scalings=("none",), published=False
)
