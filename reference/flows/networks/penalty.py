"""Chen and Fang 1998: a penalty network with slack states and limiting integrators."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from optigate.graph.algebra import apply, clip, concatenate, lift, matvec, named, substitute, total
from optigate.graph.calculus import pull_back
from optigate.graph.nodes import Node, Source
from optigate.problem.model import Model, finite, same_entries
from optigate.reference.flows.simulate.step import Flow, Neuron, Register, state
from optigate.support.errors import OptigateError

from .base import Network, Option, Settings, choice, gain, no_kinks, one_sided, zeros
from .energy import Energy
from .landscape import Landscape

_WIDTH = 10.0  # The paper's Φ(g) = 10·ln cosh(g/10). All three shapes have the slope g/10 near zero.
_BIAS = 5e-4  # The first guess at the penalty leaves this relative bias: half of the default tolerance.
_SATURATED = 8.0  # The sigmoid's argument stops here, where its value is within 2e-7 of the span from a bound.
_START_INSIDE = 0.999  # A start on a bound has no potential, so it moves in to this share of the half span.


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


def _penalty_function(shape: str, gap: Node) -> Node:
    """Φ(g). The logarithm of cosh is written so that it cannot overflow."""
    slope = _slope(shape, gap)
    if shape != "log-cosh":
        return slope * gap - 0.5 * _WIDTH * slope**2
    size = apply("abs", gap * (1 / _WIDTH))
    return _WIDTH * (size - apply("log", 1 + apply("abs", slope)))


def _weight(settings: Settings) -> tuple[Node, list[Register]]:
    """The penalty parameter s, and its register if it rises."""
    final = lift(settings["penalty"])
    if not settings["rise"]:
        return final, []
    s = state("s", 1)
    return s, [Register(s, lift(1.0), clip(s * (1 + settings["rise"]), 0.0, final))]


def _equalities(model: Model) -> tuple[Source, Node]:
    """v, which is x followed by a slack for each inequality, and g(v), which must be zero (eq. 31)."""
    gaps, least = one_sided(model.rows, model.x)
    inequalities = np.flatnonzero(np.concatenate([least == 0, ~model.curved_equal]))
    v = Source("variable", "v", model.size + len(inequalities))
    gaps = model.at(concatenate([gaps, model.curved]), v[: model.size])
    return v, gaps + matvec(sparse.eye_array(gaps.size, format="csc")[:, inequalities], v[model.size :])


@dataclass(frozen=True, eq=False)
class _Integrators:
    """The neurons' `potential`, where it starts and stops, and the `output` v that it gives."""

    potential: Source
    start: Node
    lower: Node
    upper: Node
    output: Node


def _integrators(model: Model, size: int, settings: Settings) -> _Integrators:
    slacks = size - model.size
    potential = state("x", size)
    limiting = _Integrators(
        potential,
        start=concatenate([model.start, zeros(slacks)]),
        lower=concatenate([model.lower, zeros(slacks)]),
        upper=concatenate([model.upper, np.full(slacks, np.inf)]),
        output=potential,
    )
    return _through_sigmoid(limiting, settings["steepness"]) if settings["bounds"] == "sigmoid" else limiting


def _through_sigmoid(plain: _Integrators, steepness: float) -> _Integrators:
    """Each entry with two bounds becomes min + (max - min)/(1 + exp(-γ·u)) of a potential u (eq. 33).

    That is a tanh about the middle of the bounds, and γ is such that its slope there is `steepness`.
    """
    boxed = finite(plain.lower) & finite(plain.upper) & ~same_entries(plain.lower, plain.upper)
    if not boxed.any():
        raise OptigateError("the option bounds=sigmoid needs a variable with both min and max")
    middle = 0.5 * (plain.upper[boxed] + plain.lower[boxed])
    half = 0.5 * (plain.upper[boxed] - plain.lower[boxed])
    unit = half * (1 / steepness)
    place = clip((plain.start[boxed] - middle) / half, -_START_INSIDE, _START_INSIDE)
    order = np.argsort(np.concatenate([np.flatnonzero(boxed), np.flatnonzero(~boxed)]))

    def merged(new: Node, old: Node) -> Node:
        return concatenate([new, old[~boxed]])[order]

    return _Integrators(
        plain.potential,
        start=merged(0.5 * unit * (apply("log", 1 + place) - apply("log", 1 - place)), plain.start),
        lower=merged(-_SATURATED * unit, plain.lower),
        upper=merged(_SATURATED * unit, plain.upper),
        output=named("output", merged(middle + half * apply("tanh", plain.potential[boxed] / unit), plain.output)),
    )


def penalty(land: Landscape, settings: Settings) -> Flow:
    """dv/dt = -∇f - s·∇g'·Φ'(g), within the bounds, where v is x and the slacks that make every row g = 0.

    With `rise`, s starts at 1 and grows by that share per step, up to `penalty`. With the sigmoid for `bounds`, the
    same rate drives the potentials, as in a Hopfield network.
    """
    model = land.model
    v, gaps = _equalities(model)
    s, registers = _weight(settings)
    force = named("force", s * _slope(settings["shape"], gaps))
    rate = -concatenate([model.gradient(v[: model.size]), zeros(v.size - model.size)]) - pull_back(gaps, v, force)
    cells = _integrators(model, v.size, settings)
    neuron = Neuron(cells.potential, cells.start, substitute(rate, {v: cells.output}), (cells.lower, cells.upper))
    return Flow(neurons=[neuron], registers=registers, answer=model.at(model.answer, cells.output[: model.size]))


def _energies(land: Landscape, settings: Settings) -> list[Energy]:
    model = land.model
    v, gaps = _equalities(model)
    penalties = settings["penalty"] * total(_penalty_function(settings["shape"], gaps))
    value = model.at(model.objective, v[: model.size]) + penalties
    output = _integrators(model, v.size, settings).output
    falls = "It falls while s is constant (Chen and Fang 1998, eq. 23)."
    return [Energy("f(x) + s·ΣΦ(g(x))", substitute(value, {v: output}), falls)]


def _options(land: Landscape) -> dict[str, Option]:
    """The bias is about 10·|∇f| / (s·|A|²), and it counts against the tolerance."""
    size = max(1.0, float(np.abs(land.optima).max()))
    s = max(1.0, _WIDTH / _BIAS * land.gradient_norm / (land.row_norm**2 * size))
    return {
        "penalty": gain(s),
        "step": gain(1 / (s * (land.row_norm**2 + 1) / _WIDTH + land.stiffness)),
        "shape": choice("log-cosh", "quadratic", "huber"),
        "rise": choice(0.0),
        "bounds": choice("limiter", "sigmoid"),
        "steepness": choice(1.0),
    }


def _objection(land: Landscape) -> str | None:
    if objection := no_kinks(land.model):
        return objection
    return None if len(land.model.rows) + land.model.curved.size else "needs a constraint to penalise"


PENALTY = Network(name="penalty", flow=penalty, options=_options, objection=_objection, energies=_energies)
