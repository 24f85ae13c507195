"""Neogy, Das and Das: networks for complementarity problems, which linear-fractional programs are too."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import nnls

from optigate.graph.algebra import clip, concatenate, named
from optigate.graph.calculus import gradient, pull_back, push_forward
from optigate.graph.nodes import Evaluator, Node, Source, evaluate
from optigate.problem.model import Cases, Model, Rows
from optigate.reference.flows.simulate.step import Flow, Neuron, Register, state
from optigate.reference.oracle.structure import complementarity_field, linear_ratio
from optigate.support.arrays import Floats

from .base import Network, Option, Settings, gain, no_curved_rows, one_sided, zeros
from .energy import Energy, distance_energy, squared_distance
from .landscape import Landscape

_ON_BOUND = 1e-7  # A gap or multiplier below this share of its scale is zero; the reference optimum is that good.
_XIA_WANG_GAIN = 0.1  # The gain with which Table 1 comes out; the paper does not print it.


@lru_cache(maxsize=4)
def _field_and_rows(model: Model) -> tuple[Node, Rows]:
    """The field D·x - p, and the rows A·x <= b whose multipliers balance it.

    For a ratio g/d the field is d²∇(g/d): the gradient's direction without a division, whatever the sign of d. For
    LCP(q, M) it is M·z + q, and there are no rows.
    """
    if (field := complementarity_field(model)) is not None:
        return field, Rows.none(model.size)
    if (parts := linear_ratio(model)) is None:
        return model.slope, model.rows
    g, d = parts
    return d * gradient(g, model.x) - g * gradient(d, model.x), model.rows


def _gaps(model: Model, x: Node) -> tuple[Node, Floats]:
    """A·x - b, and the least value of each multiplier."""
    return one_sided(_field_and_rows(model)[1], x)


def _drive(model: Model, x: Node, u: Node) -> Node:
    """The Lagrangian's gradient in x, D·x - p + A'u, for the multipliers u."""
    field, _ = _field_and_rows(model)
    gaps, _ = _gaps(model, model.x)
    return model.at(field + pull_back(gaps, model.x, u), x)


def complementarity(land: Landscape, settings: Settings) -> Flow:
    """du = P(u + h(A(x + dx) - b)) - u, then dx = P(x - h(D(x + dx) - p + A'(u + 2du))) - x.

    The dx on the right is the one before. This look-ahead is the only damping.
    """
    model = land.model
    h = settings["step"]
    x = state("x", model.size)
    dx = state("dx", model.size)
    ahead = named("look_ahead", x + dx)
    gaps, least = _gaps(model, ahead)
    u = state("u", gaps.size)
    du = named("u_next", clip(u + h * settings["dual_gain"] * gaps, least, np.inf)) - u
    u_ahead = named("u_ahead", u + 2 * du)
    move = named("x_next", model.project(x - h * _drive(model, ahead, u_ahead))) - x
    neurons = [Neuron(x, model.start, move * (1 / h), within=model.box)]
    if u.size:
        neurons.append(Neuron(u, zeros(u.size), du * (1 / h)))
    return Flow(
        neurons=neurons,
        registers=[Register(dx, zeros(x.size), move)],
        answer=model.at(model.answer, x),
    )


def xia_wang(land: Landscape, settings: Settings) -> Flow:
    """dz/dt = (I + k·M')(P(z - k(M·z + q)) - z), with z = (x, u) (Xia and Wang 2000)."""
    model = land.model
    k = settings["gain"]
    gaps, least = _gaps(model, model.x)
    z = state("z", model.size + gaps.size)
    x = z[: model.size]
    u = z[model.size :]
    field = concatenate([_drive(model, x, u), -model.at(gaps, x)])
    lower = concatenate([model.lower, least])
    upper = concatenate([model.upper, np.full(u.size, np.inf)])
    error = named("error", clip(z - k * field, lower, upper) - z)
    start = concatenate([model.start, zeros(u.size)])
    return Flow(neurons=[Neuron(z, start, error + k * pull_back(field, z, error))], answer=model.at(model.answer, x))


def _uniqueness(model: Model, case: Cases, x: Floats, _: Settings) -> dict[str, Any]:
    """Theorem 3.2: a nondegenerate solution is unique if M is monotone, and nonsingular on its positive entries."""
    gaps, least = _gaps(model, model.x)
    direction = Source("parameter", " direction", model.size)
    both = concatenate([_field_and_rows(model)[0], gaps])
    sources = model.bind(case, x)
    jacobian = evaluate(push_forward(both, model.x, direction), sources | {direction: np.eye(model.size)}).T
    d, a = np.vsplit(jacobian, [model.size])
    value, lower, upper = (rows[0] for rows in Evaluator(both, model.lower, model.upper)(sources))
    field, gap = np.split(value, [model.size])

    near = _ON_BOUND * max(1.0, np.abs(x).max())
    active = gap > -near * np.linalg.norm(a, axis=1)
    identity = np.eye(model.size)
    inequalities = np.vstack([a[active & (least == 0)], identity[x > upper - near], -identity[x < lower + near]])
    normals = np.vstack([inequalities, a[least < 0], -a[least < 0]])
    multipliers = nnls(normals.T, -field)[0][: len(inequalities)] if len(normals) else np.zeros(0)
    nondegenerate = (multipliers > _ON_BOUND * max(1.0, np.abs(field).max())).all()

    free = (x > lower + near) & (x < upper - near)
    rows = a[active][:, free]
    minor = np.block([[d[np.ix_(free, free)], rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
    nonsingular = not minor.size or np.linalg.matrix_rank(minor) == len(minor)
    monotone = np.linalg.eigvalsh(d + d.T)[0] >= -_ON_BOUND * np.abs(d).max()
    return {"proven_unique": bool(monotone and nondegenerate and nonsingular)}


def _is_lcp(land: Landscape) -> bool:
    return complementarity_field(land.model) is not None


def _look_ahead_objection(land: Landscape) -> str | None:
    if _is_lcp(land):
        return None
    if objection := no_curved_rows(land):
        return objection
    return None if linear_ratio(land.model) else "needs a ratio of two linear functions, or a complementarity problem"


def _xia_wang_objection(land: Landscape) -> str | None:
    if land.convex_quadratic or not (objection := _look_ahead_objection(land)):
        return None
    return no_curved_rows(land) or objection + ", or a convex quadratic objective"


def _look_ahead_options(land: Landscape) -> dict[str, Option]:
    """The rows of an LCP are M itself. Its step is stable up to (√2 - 1)/|M| (Malitsky 2015)."""
    return {"step": gain(0.25 / land.row_norm), "dual_gain": gain(1.0, published=1.0)}


def _xia_wang_options(land: Landscape) -> dict[str, Option]:
    """The gain is the paper's for its own kind of problem. For an LCP it must suit the scale of M."""
    k = gain(1 / land.row_norm) if _is_lcp(land) else gain(_XIA_WANG_GAIN, published=_XIA_WANG_GAIN)
    return {"step": gain(0.5), "gain": k}


def _look_ahead_energies(land: Landscape, settings: Settings) -> list[Energy]:
    x, *multipliers = (neuron.state for neuron in complementarity(land, settings).neurons)
    value = squared_distance([x])
    if multipliers:
        value += squared_distance(multipliers, 1 / settings["dual_gain"])
    return [Energy("½|z - z*|², for z = (x, u)", value, "The paper proves no convergence, and this may rise.")]


def _xia_wang_energies(land: Landscape, settings: Settings) -> list[Energy]:
    return [distance_energy(xia_wang(land, settings), "It falls if M is positive semidefinite (Xia and Wang 2000).")]


COMPLEMENTARITY = Network(
    name="complementarity",
    flow=complementarity,
    options=_look_ahead_options,
    objection=_look_ahead_objection,
    scalings=("rows",),
    facts=_uniqueness,
    energies=_look_ahead_energies,
)
XIA_WANG = Network(
    name="xia-wang",
    flow=xia_wang,
    options=_xia_wang_options,
    objection=_xia_wang_objection,
    energies=_xia_wang_energies,
)
