"""The continuous network, through SciPy's ODE solvers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import LSODA

from optigate.graph.algebra import clip, concatenate
from optigate.graph.nodes import Evaluator, Node, Source, evaluate
from optigate.support.arrays import Floats
from optigate.support.runs import Status

from .step import Flow, Neuron

_MOST_CALLS = 100_000  # A discontinuous activation would otherwise hold the solver at its edge for ever.
_LIMITER_LAG = 0.01  # Of the discrete network's step, so it is far quicker than anything that the network does.
_DIVERGED = 1e30  # A state beyond this has run away.


@dataclass(frozen=True, eq=False)
class Path:
    """A solution of the differential equation: the user's variables `x` and the `states`, at the times `t`."""

    status: Status
    t: Floats
    x: Floats
    states: dict[Source, Floats]


def _limited(neuron: Neuron, lag: float) -> Node:
    """The rate, slowed so that the state meets a limit with the time constant `lag`.

    A rate that dropped to zero at once would hold the solver at that edge.
    """
    if neuron.limits is None:
        return neuron.rate
    lower, upper = neuron.limits
    return clip(neuron.rate, (lower - neuron.state) * (1 / lag), (upper - neuron.state) * (1 / lag))


def integrate(flow: Flow, inputs: dict[Source, Floats], step: float, stop: float, settled: float) -> Path:
    """Follow `flow` until every rate is below `settled`, or to the time `stop`.

    A register becomes a lag with the time constant `step`.
    """
    parts = [(neuron.state, neuron.start, _limited(neuron, _LIMITER_LAG * step)) for neuron in flow.neurons]
    parts += [(r.state, r.start, (r.update - r.state) * (1 / step)) for r in flow.registers]
    states = [source for source, _, _ in parts]
    cuts = np.cumsum([source.size for source in states])[:-1]
    rates = Evaluator(concatenate([rate for _, _, rate in parts]))

    def bound(y: Floats) -> dict[Source, Floats]:
        return inputs | dict(zip(states, np.split(y, cuts, axis=-1), strict=True))

    def derivative(_: float, y: Floats) -> Floats:
        return np.asarray(rates(bound(y))[0][0])

    first = Evaluator(concatenate([start for _, start, _ in parts]))(inputs)[0][0]
    solver = LSODA(derivative, 0.0, first, stop, rtol=1e-9, atol=1e-11)
    times = [0.0]
    path = [first]
    status = Status.STEP_LIMIT
    while solver.status == "running" and solver.nfev < _MOST_CALLS and status == Status.STEP_LIMIT:
        solver.step()
        times.append(solver.t)
        path.append(solver.y.copy())
        if not np.abs(solver.y).max() < _DIVERGED:
            status = Status.DIVERGED
        elif np.abs(derivative(solver.t, solver.y)).max() < settled:
            status = Status.CONVERGED
    values = bound(np.array(path))
    return Path(status, np.array(times), evaluate(flow.answer, values), {source: values[source] for source in states})
