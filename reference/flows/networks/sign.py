"""Guo 2011: networks with a sign activation, for pseudoconvex objectives with linear equalities."""

from typing import Any

import numpy as np

from optigate.graph.algebra import apply, clip, matvec, named, total
from optigate.graph.nodes import Evaluator, Node
from optigate.problem.model import Cases, Model
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.arrays import Floats, power_of_two
from optigate.support.matrices import cleaned

from .base import Network, Option, Settings, choice, equalities, equalities_only, gain
from .energy import Energy, squared_distance
from .landscape import Landscape

_LONGEST_WINDOW = 2**16  # Steps between stop tests, which keeps the counter within 17 bits.
# The chatter is gain·step. The first guesses at the step hold it to these shares of the state's travel and size.
_CHATTER_OF_TRAVEL = 2e-3
_CHATTER_OF_SIZE = 4e-4


def _layer_slope(settings: Settings, stiffness: float) -> float:
    """One over the width of the narrowest boundary layer that the step keeps stable."""
    return float(2.0 ** -np.ceil(np.log2(settings["step"] * stiffness)))


def _activate(value: Node, settings: Settings, stiffness: float) -> Node:
    """sign(value), or a ramp through a boundary layer."""
    if settings["activation"] == "sign":
        return apply("sign", value)
    return clip(value * _layer_slope(settings, stiffness), -1.0, 1.0)


def _potential(value: Node, settings: Settings, stiffness: float) -> Node:
    """The scalar whose gradient is the activation: the 1-norm, rounded off within a boundary layer."""
    activation = _activate(value, settings, stiffness)
    rounding = 0.0 if settings["activation"] == "sign" else 0.5 / _layer_slope(settings, stiffness)
    return total(activation * value - rounding * activation**2)


def _window(land: Landscape, settings: Settings) -> int:
    """The steps over which the stop test takes the change. The true sign chatters, so it needs many."""
    if settings["activation"] != "sign":
        return 1
    return int(np.clip(power_of_two(settings["window"] / (settings["step"] * land.stiffness)), 2, _LONGEST_WINDOW))


def sign(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = -(I - P)∇f(x) - A'·sign(A·x - b), with P = A'(AA')⁻¹A (eq. 3.1)."""
    model = land.model
    x = state("x", model.size)
    a, b = equalities(model)
    tangent = cleaned(np.eye(x.size) - np.linalg.pinv(a) @ a)
    row_sign = _activate(named("residual", matvec(a, x) - b), settings, land.row_norm**2)
    rate = -matvec(tangent, named("gradient", model.gradient(x))) - matvec(a.T, row_sign)
    neuron = Neuron(x, model.start, rate)
    return Flow(neurons=[neuron], answer=model.at(model.answer, x), window=_window(land, settings))


def _bounded_stiffness(land: Landscape, settings: Settings) -> float:
    """The greatest gain of the loop through both activations."""
    return float(settings["row_gain"] * land.row_norm**2 + settings["bound_gain"])


def sign_bounded(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = -∇f(x) - s1·A'·sign(A·x - b) - s2·sign(x - P(x)), where P projects onto the box (eq. 6.3)."""
    model = land.model
    x = state("x", model.size)
    a, b = equalities(model)
    s1 = settings["row_gain"]
    s2 = settings["bound_gain"]
    stiffness = _bounded_stiffness(land, settings)
    row_sign = _activate(named("residual", matvec(a, x) - b), settings, stiffness)
    bound_sign = _activate(named("excess", x - model.project(x)), settings, stiffness)
    neuron = Neuron(x, model.start, -model.gradient(x) - s1 * matvec(a.T, row_sign) - s2 * bound_sign)
    return Flow(neurons=[neuron], answer=model.at(model.answer, x), window=_window(land, settings))


def _energies(land: Landscape, settings: Settings) -> list[Energy]:
    """One function falls until the equalities hold, and another from then on."""
    model = land.model
    x = state("x", model.size)
    a, b = equalities(model)
    infeasibility = _potential(matvec(a, x) - b, settings, land.row_norm**2)
    lyapunov = model.at(model.objective, x) + squared_distance([x])
    return [
        Energy("|A·x - b|₁", infeasibility, "It reaches zero in finite time (Guo 2011, Theorem 1)."),
        Energy("f(x) + ½|x - x*|²", lyapunov, "It falls once A·x = b, if f is pseudoconvex (Guo 2011, eq. 3.5)."),
    ]


def _bounded_energies(land: Landscape, settings: Settings) -> list[Energy]:
    model = land.model
    x = state("x", model.size)
    a, b = equalities(model)
    stiffness = _bounded_stiffness(land, settings)
    rows = settings["row_gain"] * _potential(matvec(a, x) - b, settings, stiffness)
    bounds = settings["bound_gain"] * _potential(x - model.project(x), settings, stiffness)
    value = model.at(model.objective, x) + rows + bounds
    return [Energy("f(x) + s1·|A·x - b|₁ + s2·|x - P(x)|₁", value, "The network is its gradient flow, so it falls.")]


def _feasibility_time(model: Model, case: Cases, _: Floats, settings: Settings) -> dict[str, Any]:
    """Theorem 1: A·x = b holds from t = |A·x0 - b|₁ / λmin(AA') on."""
    a, b = equalities(model)
    gap = Evaluator(matvec(a, model.start) - b)(model.bind(case))[0]
    time = float(np.abs(gap).sum() / np.linalg.eigvalsh(a @ a.T)[0])
    return {"feasible_by_time": time, "feasible_by_step": int(np.ceil(time / settings["step"]))}


def _options(land: Landscape) -> dict[str, Option]:
    return {
        "step": gain(min(1 / land.stiffness, _CHATTER_OF_TRAVEL * land.distance / land.row_norm)),
        "activation": choice("sign", "boundary-layer"),
        "window": gain(land.stiffness / land.least_curvature, octaves=6),
    }


def _bounded_options(land: Landscape) -> dict[str, Option]:
    force = 2 * land.gradient_norm or 1.0  # The gains must exceed the multipliers.
    size = max(1.0, float(np.abs(land.optima).max()))
    return _options(land) | {
        "step": gain(_CHATTER_OF_SIZE * size * land.row_norm / force),
        "row_gain": gain(force / land.row_norm),
        "bound_gain": gain(force),
    }


SIGN = Network(
    name="sign", flow=sign, options=_options, objection=equalities_only, facts=_feasibility_time, energies=_energies
)
SIGN_BOUNDED = Network(
    name="sign-bounded",
    flow=sign_bounded,
    options=_bounded_options,
    objection=lambda land: equalities_only(land, bounds=True),
    energies=_bounded_energies,
)
