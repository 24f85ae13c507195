"""The three networks that Guo 2011 compares with, for linear equalities."""

import numpy as np

from optigate.graph.algebra import clip, concatenate, matvec, named
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.matrices import cleaned

from .base import MOMENTA, Network, Option, Settings, equalities, equalities_only, gain, momentum, zeros
from .energy import Energy, distance_energy
from .landscape import Landscape


def lagrangian(land: Landscape, _: Settings) -> Flow:
    """dx/dt = -∇f(x) + A'y, dy/dt = b - A·x (eq. 2.10). It needs a convex objective to settle."""
    model = land.model
    a, b = equalities(model)
    x = state("x", model.size)
    y = state("y", len(a))
    neurons = [
        Neuron(x, model.start, matvec(a.T, y) - model.gradient(x)),
        Neuron(y, zeros(y.size), b - matvec(a, x)),
    ]
    return Flow(neurons=neurons, answer=model.at(model.answer, x))


def two_layer(land: Landscape, _: Settings) -> Flow:
    """dx/dt = -∇f(x) - B'y⁺, dy/dt = y⁺ - y + B·x - d, with B = [A; -A] and d = [b; -b].

    This is eq. 2.11 with the sign of B'y⁺ corrected; as printed it diverges.
    """
    model = land.model
    a, b = equalities(model)
    both = np.vstack([a, -a])
    x = state("x", model.size)
    y = state("y", len(both))
    positive = named("y_positive", clip(y, 0.0, np.inf))
    neurons = [
        Neuron(x, model.start, -model.gradient(x) - matvec(both.T, positive)),
        Neuron(y, zeros(y.size), positive - y + matvec(both, x) - concatenate([b, -b])),
    ]
    return Flow(neurons=neurons, answer=model.at(model.answer, x))


def subspace(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = -P·x - gain·(I - P)∇f(x) + A'(AA')⁻¹b, with P = A'(AA')⁻¹A (eq. 2.12, which has a gain of 1)."""
    model = land.model
    a, b = equalities(model)
    inverse = np.linalg.pinv(a)
    x = state("x", model.size)
    heavy_ball, registers = momentum(model, x, settings["momentum"])
    descent = named("descent", x + heavy_ball - settings["gain"] * model.gradient(x))
    rate = matvec(cleaned(np.eye(x.size) - inverse @ a), descent) - x + matvec(cleaned(inverse), b)
    neuron = Neuron(x, model.start, rate, coasts=bool(registers))
    return Flow(neurons=[neuron], registers=registers, answer=model.at(model.answer, x))


def _lagrangian_energies(land: Landscape, settings: Settings) -> list[Energy]:
    return [distance_energy(lagrangian(land, settings), "It falls if the objective is convex.")]


def _options(land: Landscape) -> dict[str, Option]:
    """Half of the step that the fastest mode allows, be it the objective's or the rows'."""
    return {"step": gain(0.5 / max(land.stiffness, land.row_norm**2, 1.0))}


LAGRANGIAN = Network(
    name="lagrangian", flow=lagrangian, options=_options, objection=equalities_only, energies=_lagrangian_energies
)
TWO_LAYER = Network(name="two-layer", flow=two_layer, options=_options, objection=equalities_only)
SUBSPACE = Network(
    name="subspace",
    flow=subspace,
    options=lambda land: {
        "gain": gain(1 / land.stiffness, published=1.0),
        "momentum": Option(MOMENTA, 0.0, published=0.0),
        "step": gain(1.0, most=1.0),
    },
    objection=equalities_only,
    scalings=("curvature",),
)
