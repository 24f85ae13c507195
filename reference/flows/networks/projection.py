"""Zhang and Lu 2012: pseudoconvex and fractional objectives on a box."""

from optigate.graph.algebra import named
from optigate.graph.calculus import gradient
from optigate.graph.nodes import Node
from optigate.problem.model import Model
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.reference.oracle.structure import ratio

from .base import Network, Option, Settings, counted, gain, no_kinks
from .energy import Energy
from .landscape import Landscape


def objective_gradient(model: Model, x: Node) -> Node:
    """∇f. For a ratio g/d it is the paper's (d∇g - g∇d)/d², with one product after the division."""
    if (parts := ratio(model)) is None:
        return model.gradient(x)
    g, d = parts
    return model.at((d * gradient(g, model.x) - g * gradient(d, model.x)) * d**-2, x)


def projection(land: Landscape, settings: Settings) -> Flow:
    """dx/dt = P(x - gain·∇f(x)) - x, where P projects onto the box (eq. 3.1, which has a gain of 1)."""
    model = land.model
    x = state("x", model.size)
    target = model.project(named("descent", x - settings["gain"] * objective_gradient(model, x)))
    neuron = Neuron(x, model.start, named("projected", target) - x, within=model.box)
    return Flow(neurons=[neuron], answer=model.at(model.answer, x))


def _energies(land: Landscape, _: Settings) -> list[Energy]:
    model = land.model
    objective = model.at(model.objective, state("x", model.size))
    return [Energy("the objective f(x)", objective, "It falls within the box (Zhang and Lu 2012, eq. 5.16).")]


def _options(land: Landscape) -> dict[str, Option]:
    """A step of at most 1 mixes two points of the box, so the state stays inside."""
    return {"gain": gain(1 / land.stiffness, published=1.0), "step": gain(1.0, most=1.0)}


def _objection(land: Landscape) -> str | None:
    if objection := no_kinks(land.model):
        return objection
    rows = len(land.model.rows) + land.model.curved.size
    return f"handles bounds only, and this problem has {counted(rows, 'linear row')}" if rows else None


PROJECTION = Network(
    name="projection",
    flow=projection,
    options=_options,
    objection=_objection,
    scalings=("rows", "curvature"),
    energies=_energies,
)
