"""Guo 2011: networks with a sign activation, for pseudoconvex objectives with linear equalities."""

from typing import Any

import numpy as np

from optigate.reference.graph.algebra import apply, clip, matvec, named
from optigate.reference.graph.nodes import Evaluator, Node
from optigate.reference.problem.model import Cases, Model
from optigate.reference.simulate.step import Flow, Neuron, state
from optigate.reference.support.arrays import Floats, power_of_two
from optigate.reference.support.matrices import cleaned

from .base import Network, Option, Settings, choice, equalities, equalities_only, gain
from .landscape import Landscape


def _activate(value: Node, settings: Settings, stiffness: float) -> Node:
    """sign(value), or the narrowest boundary layer that the step keeps stable."""
    if settings["activation"] == "sign":
        return apply("sign", value)
    return clip(value * 2.0 ** -np.ceil(np.log2(settings["step"] * stiffness)), -1.0, 1.0)


def _window(land: Landscape, settings: Settings) -> int:
    """The true sign chatters, so its change is taken over a span that is long beside the chatter."""
    if settings["activation"] != "sign":
        return 1
    return int(np.clip(power_of_two(settings["window"] / (settings["step"] * land.stiffness)), 2, 2**16))


def sign(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = -(I - P)∇f(x) - A'·sign(A·x - b), with P = A'(AA')⁻¹A (eq. 3.1)."""
    model, x = land.model, state("x", land.model.size)
    a, b = equalities(model)
    tangent = cleaned(np.eye(x.size) - np.linalg.pinv(a) @ a)
    push = _activate(named("residual", matvec(a, x) - b), settings, land.row_norm**2)
    rate = -matvec(tangent, named("gradient", model.gradient(x))) - matvec(a.T, push)
    neuron = Neuron(x, model.start, rate)
    return Flow(neurons=[neuron], answer=model.at(model.answer, x), window=_window(land, settings))


def sign_bounded(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = -∇f(x) - s1·A'·sign(A·x - b) - s2·sign(x - P(x)), where P projects onto the box (eq. 6.3)."""
    model, x = land.model, state("x", land.model.size)
    a, b = equalities(model)
    s1, s2 = settings["row_gain"], settings["bound_gain"]
    stiffness = s1 * land.row_norm**2 + s2
    push = _activate(named("residual", matvec(a, x) - b), settings, stiffness)
    back = _activate(named("excess", x - model.project(x)), settings, stiffness)
    neuron = Neuron(x, model.start, -model.gradient(x) - s1 * matvec(a.T, push) - s2 * back)
    return Flow(neurons=[neuron], answer=model.at(model.answer, x), window=_window(land, settings))


def _feasibility_time(model: Model, case: Cases, _: Floats, settings: Settings) -> dict[str, Any]:
    """Theorem 1: A·x = b holds from t = |A·x0 - b|₁ / λmin(AA') on."""
    a, b = equalities(model)
    gap = Evaluator(matvec(a, model.start) - b)(model.bind(case))[0]
    time = float(np.abs(gap).sum() / np.linalg.eigvalsh(a @ a.T)[0])
    return {"feasible_by_time": time, "feasible_by_step": int(np.ceil(time / settings["step"]))}


def _options(land: Landscape) -> dict[str, Option]:
    return {
        "step": gain(min(1 / land.stiffness, 2e-3 * land.distance / land.row_norm)),
        "activation": choice("sign", "boundary-layer"),
        "window": gain(land.stiffness / land.least_curvature, octaves=6),
    }


def _bounded_options(land: Landscape) -> dict[str, Option]:
    pull = 2 * land.gradient_norm or 1.0  # The gains must exceed the multipliers.
    step = gain(4e-4 * max(1.0, float(np.abs(land.optima).max())) * land.row_norm / pull)  # Chatter is gain·step.
    return _options(land) | {"step": step, "row_gain": gain(pull / land.row_norm), "bound_gain": gain(pull)}


SIGN = Network(name="sign", flow=sign, options=_options, objection=equalities_only, facts=_feasibility_time)
SIGN_BOUNDED = Network(
    name="sign-bounded",
    flow=sign_bounded,
    options=_bounded_options,
    objection=lambda land: equalities_only(land, bounds=True),
)
