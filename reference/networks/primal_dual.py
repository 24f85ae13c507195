"""The look-ahead step of `complementarity` for any smooth objective (Condat 2013, Vũ 2013)."""

import numpy as np

from optigate.reference.graph.algebra import clip, concatenate, matvec, named
from optigate.reference.graph.calculus import pull_back
from optigate.reference.simulate.step import Flow, Neuron, state

from .base import MOMENTA, Network, Option, Settings, gain, momentum, zeros
from .landscape import Landscape


def primal_dual(land: Landscape, settings: Settings) -> Flow:
    """x⁺ = P(x - τ∇f(x) - κ·g'(x)·y) and y⁺ = v - P(v), with v = y + g(2x⁺ - x) for the rows g.

    The multipliers are y·κ/τ. `reach` limits a move far from the optimum, and `momentum` repeats part
    of the last one.
    """
    model, x = land.model, state("x", land.model.size)
    rows = concatenate([matvec(model.rows.matrix, model.x), model.curved])
    y = state("y", rows.size)
    move = settings["gain"] * model.gradient(x)
    if rows.size:
        coupling = settings["coupling"] * 2.0 ** -np.ceil(np.log2(land.row_norm**2) - 0.01)
        move += coupling * model.at(pull_back(rows, model.x, y), x)
    repeated, registers = momentum(model, x, settings["momentum"])
    move = clip(move, -settings["reach"], settings["reach"]) - repeated
    ahead = named("projected", model.project(named("descent", x - move)))
    neurons = [Neuron(x, model.start, ahead - x, within=model.box, coasts=bool(registers))]
    if rows.size:
        lower = concatenate([model.rows.lower, np.where(model.curved_equal, 0.0, -np.inf)])
        upper = concatenate([model.rows.upper, zeros(model.curved.size)])
        v = y + model.at(rows, named("look_ahead", 2 * ahead - x))
        v = v if lower == upper else named("v", v)
        neurons.append(Neuron(y, zeros(y.size), v - clip(v, lower, upper) - y))
    inside = x if settings["step"] <= 1 else model.project(x)
    return Flow(
        neurons=neurons,
        registers=registers,
        answer=model.at(model.answer, inside),
        restart=int(settings["restart"]),
    )


def _options(land: Landscape) -> dict[str, Option]:
    rows = len(land.model.rows) + land.model.curved.size
    convex = land.convex_quadratic
    reaches = [2.0 ** (np.round(np.log2(land.distance)) - k) for k in range(0, 12, 2)]
    return {
        "gain": gain(1 / land.stiffness),
        "coupling": gain(0.5, most=2.0, octaves=12) if rows else Option([1.0], 1.0),
        "momentum": Option(MOMENTA, 0.0),
        "reach": Option([np.inf] if convex else [np.inf, *reaches], np.inf),
        "step": Option([1.0, 1.5, 1.75, 2.0] if convex else [1.0], 1.0),
        "restart": Option([0, *(2**k for k in range(4, 14))] if convex and rows else [0], 0),
    }


PRIMAL_DUAL = Network(
    name="primal-dual",
    flow=primal_dual,
    options=_options,
    objection=lambda land: None,
    scalings=("curvature", "rows", "ruiz"),
    published=False,
)
