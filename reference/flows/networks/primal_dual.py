"""The look-ahead step of `complementarity` for any smooth objective (Condat 2013, Vũ 2013), with cones and kinks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from optigate.graph.algebra import clip, concatenate, matvec, named
from optigate.graph.calculus import is_affine, pull_back
from optigate.graph.nodes import Node
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.arrays import Bools, Floats, power_of_two
from optigate.support.matrices import norm

from .base import MOMENTA, Network, Option, Settings, gain, momentum, zeros
from .blocks import Block, jacobian, nearest, row_lengths, split
from .landscape import Landscape
from .splitting import RESTARTS

_NORM_MARGIN = 0.01  # In octaves: a norm that is one but for round-off does not halve the coupling.
_RELAXATIONS = [1.0, 1.5, 1.75, 2.0]
_REACH_OCTAVES = range(0, 12, 2)  # Below the distance to the optimum.


@dataclass(frozen=True, eq=False)
class _Coupled:
    """The rows g that carry multipliers: the plain ones within `lower` and `upper`, and then those of the `blocks`.

    `bent` marks the nonlinear inequalities, and `norm` is that of the Jacobian.
    """

    rows: Node
    lower: Node
    upper: Node
    blocks: tuple[Block, ...]
    bent: Bools
    norm: float


def _unit_scales(lengths: Floats) -> Floats:
    return power_of_two(1 / np.where(lengths > 0, lengths, 1.0))


@lru_cache(maxsize=8)
def _coupled(problem: Landscape) -> _Coupled:
    """Nonlinear inequalities and blocks are scaled to gradients of about one, as the scalings do to linear rows."""
    land = split(problem).land
    model = land.model
    curved = model.curved
    bent = ~model.curved_equal & (not is_affine(curved[~model.curved_equal], model.x))
    if bent.any():
        curved = curved * np.where(bent, _unit_scales(row_lengths(curved, land)), 1.0)
    blocks = tuple(
        replace(block, scales=_unit_scales(row_lengths(block.rows, land).reshape(block.term.count, -1).max(axis=1)))
        for block in split(problem).blocks
    )
    rows = concatenate([matvec(model.rows.matrix, model.x), curved, *(block.rows for block in blocks)])
    marks = np.zeros(rows.size, dtype=bool)
    marks[len(model.rows) : len(model.rows) + curved.size] = bent
    return _Coupled(
        rows=rows,
        lower=concatenate([model.rows.lower, np.where(model.curved_equal, 0.0, -np.inf)]),
        upper=concatenate([model.rows.upper, zeros(curved.size)]),
        blocks=blocks,
        bent=marks,
        norm=(norm(sparse.csr_array(jacobian(rows, land))) or 1.0) if blocks or bent.any() else land.row_norm,
    )


def primal_dual(land: Landscape, settings: Settings) -> Flow:
    """x⁺ = P(x - τ∇f(x) - κ·g'(x)·y) and y⁺ = v - P(v), with v = y + g(2x⁺ - x) for the rows g.

    The multipliers are y·κ/τ. `reach` limits a move far from the optimum, and `momentum` repeats part
    of the last one. A nonlinear inequality looks ahead as 2g(x⁺) - g(x), which stays within the bounds, where
    its functions are defined.
    """
    model = split(land).land.model
    coupled = _coupled(land)
    rows = coupled.rows
    x = state("x", model.size)
    y = state("y", rows.size)
    coupling = settings["coupling"] * 2.0 ** -np.ceil(np.log2(coupled.norm**2) - _NORM_MARGIN)
    move = settings["gain"] * model.gradient(x)
    if rows.size:
        move += coupling * model.at(pull_back(rows, model.x, y), x)
    repeated, registers = momentum(model, x, settings["momentum"])
    move = clip(move, -settings["reach"], settings["reach"]) - repeated
    ahead = named("projected", model.project(named("descent", x - move)))
    neurons = [Neuron(x, model.start, ahead - x, within=model.box, coasts=bool(registers))]
    if rows.size:
        v = y + model.at(rows * (~coupled.bent).astype(float), named("look_ahead", 2 * ahead - x))
        if coupled.bent.any():
            bent = rows * coupled.bent.astype(float)
            v += 2 * model.at(bent, ahead) - model.at(bent, x)
        if coupled.lower != coupled.upper or coupled.blocks:
            v = named("v", v)
        plain = coupled.lower.size
        weights = np.full(rows.size - plain, coupling / settings["gain"])
        z = concatenate([clip(v[:plain], coupled.lower, coupled.upper), nearest(coupled.blocks, v[plain:], weights)])
        neurons.append(Neuron(y, zeros(y.size), v - z - y))
    inside = x if settings["step"] <= 1 else model.project(x)
    return Flow(
        neurons=neurons,
        registers=registers,
        answer=model.at(model.answer, inside),
        restart=int(settings["restart"]),
        slack=split(land).conditions,
    )


def _options(land: Landscape) -> dict[str, Option]:
    smooth = split(land).land
    rows = _coupled(land).rows.size
    convex = smooth.convex_quadratic
    reaches = [2.0 ** (np.round(np.log2(smooth.distance)) - k) for k in _REACH_OCTAVES]
    return {
        "gain": gain(1 / smooth.stiffness),
        "coupling": gain(0.5, most=2.0, octaves=12) if rows else Option([1.0], 1.0),
        "momentum": Option(MOMENTA, 0.0),
        "reach": Option([np.inf] if convex else [np.inf, *reaches], np.inf),
        "step": Option(_RELAXATIONS if convex else [1.0], 1.0),
        "restart": Option(RESTARTS if convex and rows else [0], 0),
    }


PRIMAL_DUAL = Network(
    name="primal-dual",
    flow=primal_dual,
    options=_options,
    objection=lambda land: None,
    scalings=("curvature", "rows", "ruiz"),
    published=False,
)
