"""The Douglas-Rachford flow, for convex quadratic and linear programs with constant matrices."""

from optigate.reference.graph.algebra import clip, matvec, named
from optigate.reference.simulate.step import Flow, Neuron, state

from .base import Network, Option, Settings, gain, zeros
from .landscape import Landscape
from .resolvent import resolvent_of

DENSE_LIMIT = 600  # Variables plus rows; the step is a dense product.


def splitting(land: Landscape, settings: Settings) -> Flow:
    """z = P(w), r = 2z - w, dw/dt = M·r + c - z, where P projects onto the rows' bounds.

    With the `origin` at the unconstrained optimum, w is measured from there. Then c is zero, the start is
    closer, and r needs fewer bits.
    """
    parts = resolvent_of(land)
    rows, maps = parts.rows, parts.maps(settings["weight"], settings["focus"])
    shifted = settings["origin"] == "unconstrained"
    centre = parts.unconstrained if shifted else maps.centre
    offset = matvec(rows.matrix, centre)
    origin, c = (named("origin", offset), zeros(len(rows))) if shifted else (zeros(len(rows)), offset)
    w = state("w", len(rows))
    z = named("z", clip(w, named("lower", rows.lower - origin), named("upper", rows.upper - origin)))
    r = named("r", 2 * z - w)
    pulled = matvec(maps.readout, r)
    if len(rows) > 3 * land.model.size:  # The factors of M are cheaper than M.
        reflected = matvec(rows.matrix, pulled := named("pulled", pulled))
    else:
        reflected = matvec(maps.step, r)
    return Flow(
        neurons=[Neuron(w, zeros(w.size), reflected + c - z)],
        answer=land.model.at(land.model.answer, parts.prefer_bounds(pulled + centre, z + origin)),
        restart=int(settings["restart"]),
        metric=maps.weights,
    )


def _options(land: Landscape) -> dict[str, Option]:
    singular = not resolvent_of(land).strictly_convex
    return {
        "weight": Option([2 ** (k / 3) for k in range(-48, 49)], 1.0),
        "step": Option([0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 1.875, 2.0], 1.5),
        "focus": gain(1.0, octaves=8) if singular or not land.model.parameters else Option([1.0], 1.0),
        "origin": Option(["zero"], "zero") if singular else Option(["unconstrained", "zero"], "unconstrained"),
        "restart": Option([0, *(2**k for k in range(4, 14))] if singular else [0], 0),
    }


def _objection(land: Landscape) -> str | None:
    if not land.convex_quadratic:
        found = "nonconvex" if land.model.quadratic else "not one"
        return f"needs a convex quadratic program with constant matrices, and this problem is {found}"
    if land.model.size + min(len(land.model.rows), land.model.size) > DENSE_LIMIT or len(land.model.rows) > 4000:
        return f"builds dense matrices, which are too large for {land.model.size:,} variables and their rows"
    return None


SPLITTING = Network(
    name="splitting", flow=splitting, options=_options, objection=_objection, scalings=("none",), published=False
)
