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


def _field(model: Model) -> Node:
    """D·x - p = d²∇(g/d): the gradient's direction without a division, whatever the sign of d."""
    if (parts := linear_ratio(model)) is None:
        return model.slope
    g, d = parts
    return d * gradient(g, model.x) - g * gradient(d, model.x)


def _drive(model: Model, x: Node, u: Node) -> Node:
    """D·x - p + A'u."""
    return model.at(_field(model) + pull_back(one_sided(model.rows, model.x)[0], model.x, u), x)


def complementarity(land: Landscape, settings: Settings) -> Flow:
    """du = P(u + h(A(x + dx) - b)) - u, then dx = P(x - h(D(x + dx) - p + A'(u + 2du))) - x.

    The dx on the right is the one before. This look-ahead is the only damping.
    """
    model, h = land.model, settings["step"]
    x, dx = state("x", model.size), state("dx", model.size)
    ahead = named("look_ahead", x + dx)
    gaps, least = one_sided(model.rows, ahead)
    u = state("u", gaps.size)
    du = named("u_next", clip(u + h * settings["dual_gain"] * gaps, least, np.inf)) - u
    move = named("x_next", model.project(x - h * _drive(model, ahead, named("u_ahead", u + 2 * du)))) - x
    neurons = [
        Neuron(x, model.start, move * (1 / h), within=model.box),
        Neuron(u, zeros(u.size), du * (1 / h)),
    ]
    return Flow(
        neurons=neurons[: 2 if u.size else 1],
        registers=[Register(dx, zeros(x.size), move)],
        answer=model.at(model.answer, x),
    )


def xia_wang(land: Landscape, settings: Settings) -> Flow:
    """dz/dt = (I + k·M')(P(z - k(M·z + q)) - z), with z = (x, u) (Xia and Wang 2000)."""
    model, k = land.model, settings["gain"]
    gaps, least = one_sided(model.rows, model.x)
    z = state("z", model.size + gaps.size)
    x, u = z[: model.size], z[model.size :]
    field = concatenate([_drive(model, x, u), -model.at(gaps, x)])
    lower, upper = concatenate([model.lower, least]), concatenate([model.upper, np.full(u.size, np.inf)])
    error = named("error", clip(z - k * field, lower, upper) - z)
    start = concatenate([model.start, zeros(u.size)])
    return Flow(neurons=[Neuron(z, start, error + k * pull_back(field, z, error))], answer=model.at(model.answer, x))


def _uniqueness(model: Model, case: Cases, x: Floats, _: Settings) -> dict[str, Any]:
    """Theorem 3.2: a nondegenerate solution is unique if M is nonsingular on its positive entries."""
    gaps, least = one_sided(model.rows, model.x)
    direction = Source("parameter", " direction", model.size)
    both = concatenate([_field(model), gaps])
    bound = model.bind(case, x)
    columns = evaluate(push_forward(both, model.x, direction), bound | {direction: np.eye(model.size)}).T
    value, lower, upper = (v[0] for v in Evaluator(both, model.lower, model.upper)(bound))
    d, a, field, gap = columns[: model.size], columns[model.size :], value[: model.size], value[model.size :]
    near = 1e-7 * max(1.0, np.abs(x).max())
    tight, unit = gap > -near * np.linalg.norm(a, axis=1), np.eye(model.size)
    signed = np.vstack([a[tight & (least == 0)], unit[x > upper - near], -unit[x < lower + near]])
    normals = np.vstack([signed, a[least < 0], -a[least < 0]])
    multipliers = nnls(normals.T, -field)[0][: len(signed)] if len(normals) else np.zeros(0)
    free = (x > lower + near) & (x < upper - near)
    rows = a[tight][:, free]
    minor = np.block([[d[np.ix_(free, free)], rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
    nondegenerate = (multipliers > 1e-7 * max(1.0, np.abs(field).max())).all()
    return {"proven_unique": bool(nondegenerate and (not minor.size or np.linalg.matrix_rank(minor) == len(minor)))}


def _fractional(land: Landscape) -> str | None:
    return no_curved_rows(land) or (None if linear_ratio(land.model) else "needs a ratio of two linear functions")


def _monotone(land: Landscape) -> str | None:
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
