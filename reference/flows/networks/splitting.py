"""The Douglas-Rachford flow, for convex quadratic objectives with linear rows, cones and kinks of constant matrices."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from optigate.graph.algebra import as_linear, clip, concatenate, matvec, named
from optigate.graph.calculus import split_affine
from optigate.graph.nodes import Node
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.arrays import Floats, Ints

from .base import Network, Option, Settings, gain, zeros
from .blocks import nearest, split
from .landscape import Landscape
from .resolvent import Maps, Resolvent, levels_and_stages, resolvent_of
from .sweeps import swept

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
    # The entries are stored in the order in which the sweeps give them, and computed in that in which they take them.
    given, taken = (np.argsort(sign * parts.row_stages, kind="stable") for sign in (1, -1))
    order = taken[taken < plain]
    if settings["origin"] == "unconstrained":
        centre = parts.unconstrained
        at_centre = matvec(parts.matrix, centre)
        origin = named("origin", at_centre[order])[np.argsort(order)]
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

    stored = state("w", start.size)
    w = stored[np.argsort(given)]
    lower, upper = (bound[order] - origin[order] for bound in (parts.rows.lower, parts.rows.upper))
    clipped = clip(w[order], named("lower", lower), named("upper", upper))
    clipped = (clipped if parts.blocks else named("z", clipped))[np.argsort(order)]
    z = concatenate([clipped, nearest(parts.blocks, w[plain:], maps.weights[plain:])])
    if parts.staged:
        r = named("r", (2 * z - w - rest)[taken])[np.argsort(taken)]
        moved = swept(maps.stages, maps.factors, parts.matrix, maps.weights, r, _read(model.answer, model.x))
        pulled, rate = moved.x, moved.rows + c - z
    else:
        pulled, rate = _dense(parts, maps, settings["step"], w, z, rest)
        rate += c
    return Flow(
        neurons=[Neuron(stored, start[given], rate[given])],
        answer=model.at(model.answer, parts.prefer_bounds(pulled + centre, z + shift)),
        restart=int(settings["restart"]),
        metric=None if parts.blocks else maps.weights[given],
        slack=split(land).conditions,
    )


def _read(answer: Node, x: Node) -> Ints:
    """The entries of `x` that the answer needs."""
    inner = as_linear(answer)
    return inner.columns if inner.operands == (x,) else np.arange(x.size)


def _dense(parts: Resolvent, maps: Maps, step: float, w: Node, z: Node, rest: Node) -> tuple[Node, Node]:
    """K·C'R·(r - rest) and M·(r - rest) - z, by dense matrices."""
    r = named("r", 2 * z - w)
    pulled = matvec(maps.readout, r - rest)
    if w.size > _FACTORED * pulled.size:
        pulled = named("pulled", pulled)
        return pulled, matvec(parts.matrix, pulled) - z
    if not parts.blocks:
        return pulled, matvec(maps.step, r) - z
    # With z = (r + w)/2, the units' results go into r alone, which saves an adder for each row.
    product = _axis_by_axis(step * (maps.step - np.eye(w.size) / 2), r)
    return pulled, product * (1 / step) - w * 0.5 - matvec(maps.step, rest)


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
    if levels_and_stages(land) is None:
        return f"needs stages or a dense matrix; {model.size:,} variables are too many for that, and form no stages"
    return None


SPLITTING = Network(
    name="splitting", flow=splitting, options=_options, objection=_objection, scalings=("none",), published=False
)
