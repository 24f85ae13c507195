"""Chen and Fang 1998: a penalty network with slack states and limiting integrators."""

import numpy as np
from scipy import sparse

from optigate.reference.graph.algebra import apply, clip, concatenate, lift, matvec, named, substitute
from optigate.reference.graph.calculus import pull_back
from optigate.reference.graph.nodes import Node, Source
from optigate.reference.simulate.step import Flow, Neuron, Register, state

from .base import Network, Option, Settings, choice, gain, one_sided, zeros
from .landscape import Landscape

_WIDTH = 10.0  # The paper's Φ(g) = 10·ln cosh(g/10). All three shapes have the slope g/10 near zero.
_BIAS = 5e-4  # The first guess at the penalty leaves this relative bias: half of the default tolerance.


def _slope(shape: str, gap: Node) -> Node:
    """Φ'(g), the derivative of the penalty function."""
    scaled = gap * (1 / _WIDTH)
    match shape:
        case "log-cosh":
            return apply("tanh", scaled)
        case "huber":
            return clip(scaled, -1.0, 1.0)
        case "quadratic":
            return scaled
    raise ValueError(f"unknown penalty shape {shape!r}")


def _weight(settings: Settings) -> tuple[Node, list[Register]]:
    """The penalty parameter s, and its register if it rises."""
    final = lift(settings["penalty"])
    if not settings["rise"]:
        return final, []
    s = state("s", 1)
    return s, [Register(s, lift(1.0), clip(s * (1 + settings["rise"]), 0.0, final))]


def penalty(land: Landscape, settings: Settings) -> Flow:
    """dv/dt = -∇f - s·∇g'·Φ'(g), within the bounds, where v is x and the slacks that make every row g = 0.

    With `rise`, s starts at 1 and grows by that share per step, up to `penalty`.
    """
    model = land.model
    gaps, least = one_sided(model.rows, model.x)
    inequalities = np.flatnonzero(np.concatenate([least == 0, ~model.curved_equal]))
    v = Source("variable", "v", model.size + len(inequalities))
    x = v[: model.size]
    slacks = v[model.size :]
    gaps = concatenate([gaps, model.curved])
    gaps = model.at(gaps, x) + matvec(sparse.eye_array(gaps.size, format="csc")[:, inequalities], slacks)
    s, registers = _weight(settings)
    force = named("force", s * _slope(settings["shape"], gaps))
    rate = -concatenate([model.gradient(x), zeros(slacks.size)]) - pull_back(gaps, v, force)
    now = state("x", v.size)
    start = concatenate([model.start, zeros(slacks.size)])
    lower = concatenate([model.lower, zeros(slacks.size)])
    upper = concatenate([model.upper, np.full(slacks.size, np.inf)])
    neuron = Neuron(now, start, substitute(rate, {v: now}), (lower, upper))
    return Flow(neurons=[neuron], registers=registers, answer=model.at(model.answer, now[: model.size]))


def _options(land: Landscape) -> dict[str, Option]:
    """The bias is about 10·|∇f| / (s·|A|²), and it counts against the tolerance."""
    size = max(1.0, float(np.abs(land.optima).max()))
    s = max(1.0, _WIDTH / _BIAS * land.gradient_norm / (land.row_norm**2 * size))
    return {
        "penalty": gain(s),
        "step": gain(1 / (s * (land.row_norm**2 + 1) / _WIDTH + land.stiffness)),
        "shape": choice("log-cosh", "quadratic", "huber"),
        "rise": choice(0.0),
    }


def _objection(land: Landscape) -> str | None:
    return None if len(land.model.rows) + land.model.curved.size else "needs a constraint to penalise"


PENALTY = Network(name="penalty", flow=penalty, options=_options, objection=_objection)
