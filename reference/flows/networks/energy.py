"""Energies: the Lyapunov functions by which the papers prove that their networks settle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optigate.graph.algebra import add, total
from optigate.graph.nodes import Node, Source, evaluate
from optigate.reference.flows.simulate.step import Flow
from optigate.support.arrays import Floats

States = dict[Source, Floats]
"""The values of a network's states, with one row for each instant."""


def at_rest(state: Source) -> Source:
    """Stands in an energy for the value that `state` has at the equilibrium."""
    return Source("parameter", f"{state.name} at rest", state.size)


@dataclass(frozen=True, eq=False)
class Energy:
    """A scalar of the states that falls along a trajectory.

    Attributes:
        name: What it is, for a reader.
        value: Its graph, in the states, their values `at_rest` and the parameters.
        falls: When it is known to fall, and who shows that.
    """

    name: str
    value: Node
    falls: str

    def along(self, path: States, rest: States, inputs: States) -> Floats:
        """How far it lies above its value at the equilibrium `rest`, at each instant of `path`."""
        known = inputs | {at_rest(state): value for state, value in rest.items()}
        return np.asarray(evaluate(self.value, known | path)[:, 0] - evaluate(self.value, known | rest)[0, 0])


def squared_distance(states: Sequence[Source], weights: Floats | float = 1.0) -> Node:
    """Half of the squared distance of the states from their equilibrium."""
    return add(*(total(0.5 * weights * (state - at_rest(state)) ** 2) for state in states))


def distance_energy(flow: Flow, falls: str = "No theorem says that it falls at every step.") -> Energy:
    """The neurons' distance from their equilibrium, in the flow's own norm if it has one."""
    weights = 1.0 if flow.metric is None else flow.metric
    return Energy("½|z - z*|², for the neurons z", squared_distance([n.state for n in flow.neurons], weights), falls)
