"""Newton's flow for a system of equations. It is the Zhang network of a problem that stands still."""

from optigate.graph.algebra import named
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.errors import OptigateError

from .base import Network, Settings, gain, no_kinks
from .equations import conditions_of, is_system
from .landscape import Landscape


def newton(land: Landscape, _: Settings) -> Flow:
    """dx/dt = -J⁺h(x), where J⁺ is the pseudoinverse of the Jacobian of the equations h(x) = 0."""
    model = land.model
    equations = conditions_of(model)
    x = state("x", model.size)
    move, _pivots = equations.newton(named("residual", equations.g))
    neuron = Neuron(x, model.start, -named("move", model.at(move, x)), limits=(model.lower, model.upper))
    return Flow(neurons=[neuron], answer=model.at(model.answer, x))


def _objection(land: Landscape) -> str | None:
    if not is_system(land.model):
        return "solves systems of equations, which have no objective and no inequalities"
    try:
        newton(land, {})
    except OptigateError as error:
        return f"cannot take this: {error}"
    return no_kinks(land.model)


NEWTON = Network(
    name="newton",
    flow=newton,
    options=lambda _: {"step": gain(1.0, most=1.0)},
    objection=_objection,
    scalings=("none",),
    published=False,
)
