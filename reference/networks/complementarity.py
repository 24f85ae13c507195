"""Neogy, Das and Das: a linear-fractional program as a complementarity problem, and their baseline."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from optigate.reference.graph.algebra import clip, concatenate, named
from optigate.reference.graph.calculus import gradient, pull_back, push_forward
from optigate.reference.graph.nodes import Evaluator, Node, Source, evaluate
from optigate.reference.oracle.structure import linear_ratio
from optigate.reference.problem.model import Cases, Model
from optigate.reference.simulate.step import Flow, Neuron, Register, state
from optigate.reference.support.arrays import Floats

from .base import Network, Option, Settings, gain, no_curved_rows, one_sided, zeros
from .landscape import Landscape

_ON_BOUND = 1e-7  # A gap or multiplier below this share of its scale is zero; the reference optimum is that good.


def _field(model: Model) -> Node:
    """D·x - p = d²∇(g/d): the gradient's direction without a division, whatever the sign of d."""
    if (parts := linear_ratio(model)) is None:
        return model.slope
    g, d = parts
    return d * gradient(g, model.x) - g * gradient(d, model.x)


def _drive(model: Model, x: Node, u: Node) -> Node:
    """The Lagrangian's gradient in x, D·x - p + A'u, for the multipliers u."""
    return model.at(_field(model) + pull_back(one_sided(model.rows, model.x)[0], model.x, u), x)


def complementarity(land: Landscape, settings: Settings) -> Flow:
    """du = P(u + h(A(x + dx) - b)) - u, then dx = P(x - h(D(x + dx) - p + A'(u + 2du))) - x.

    The dx on the right is the one before. This look-ahead is the only damping.
    """
    model = land.model
    h = settings["step"]
    x = state("x", model.size)
    dx = state("dx", model.size)
    ahead = named("look_ahead", x + dx)
    gaps, least = one_sided(model.rows, ahead)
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
    gaps, least = one_sided(model.rows, model.x)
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
    """Theorem 3.2: a nondegenerate solution is unique if M is nonsingular on its positive entries."""
    gaps, least = one_sided(model.rows, model.x)
    direction = Source("parameter", " direction", model.size)
    both = concatenate([_field(model), gaps])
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
    return {"proven_unique": bool(nondegenerate and nonsingular)}


def _fractional(land: Landscape) -> str | None:
    """The objection of a network for linear-fractional programs."""
    if objection := no_curved_rows(land):
        return objection
    return None if linear_ratio(land.model) else "needs a ratio of two linear functions"


def _monotone(land: Landscape) -> str | None:
    """The objection of a network that also takes convex quadratic programs."""
    if land.convex_quadratic or not (objection := _fractional(land)):
        return None
    return no_curved_rows(land) or objection + " or a convex quadratic objective"


def _look_ahead_options(land: Landscape) -> dict[str, Option]:
    return {"step": gain(0.25 / land.row_norm), "dual_gain": gain(1.0, published=1.0)}


COMPLEMENTARITY = Network(
    name="complementarity",
    flow=complementarity,
    options=_look_ahead_options,
    objection=_fractional,
    scalings=("rows",),
    facts=_uniqueness,
)
XIA_WANG = Network(
    name="xia-wang",
    flow=xia_wang,
    options=lambda land: {"step": gain(0.5), "gain": gain(0.1, published=0.1)},
    objection=_monotone,
)
