"""From a network's differential equation to the step that all three readers execute.

state = start                          unless the start is warm
until steps > 0 and every |residual| < threshold, or steps == limit:
    state = update(state)
return answer(state)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import pairwise

import numpy as np

from optigate.graph.algebra import add, clip, lift, named, select
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Node, Source, ordered
from optigate.support.arrays import Floats

from .formulas import EULER, Formula


def state(name: str, size: int) -> Source:
    """A vector that the solver keeps from one step to the next."""
    return Source("state", name, size)


def _nothing() -> Node:
    return lift(np.zeros(0))


@dataclass(frozen=True, eq=False)
class Neuron:
    """A vector of integrators: d(state)/dt = rate.

    They stop at `limits`. `within` is a box that the state keeps to by itself, which helps to size its format.

    A state with momentum `coasts`. It stands still for a step wherever it turns round, so the stop test
    also looks at half of the change before. That costs no step while the changes shrink steadily.
    """

    state: Source
    start: Node
    rate: Node
    limits: tuple[Node, Node] | None = None
    within: Interval | None = None
    coasts: bool = False


@dataclass(frozen=True, eq=False)
class Register:
    """A state that takes the value of `update` at every step."""

    state: Source
    start: Node
    update: Node
    within: Interval | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """A network's differential equation for one problem.

    Attributes:
        neurons: The states that are integrated. The stop test looks at their last change.
        answer: The user's variables, from the states.
        registers: Further states, which are updated once a step.
        window: For a network that chatters, the number of steps over which the stop test takes the change.
        restart: If not zero, Halpern's iteration pulls the neurons towards an anchor, renewed after that many steps.
        metric: The weights of the norm in which the step may be a contraction.
        slack: An entry below zero shows that the parameters make the problem infeasible.
        pivots: An entry below zero shows that the minimum is lost.
    """

    neurons: Sequence[Neuron]
    answer: Node
    registers: Sequence[Register] = ()
    window: int = 1
    restart: int = 0
    metric: Floats | None = None
    slack: Node = field(default_factory=_nothing)
    pivots: Node = field(default_factory=_nothing)


class Phase(Enum):
    """When a node is computed."""

    SETUP = "setup"  # Once, from the parameters.
    TEST = "test"  # Every step, before the decision to stop.
    UPDATE = "update"  # Every step that goes on.
    READOUT = "readout"  # Once, at the end.


LOOP = (Phase.TEST, Phase.UPDATE)


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """One solver, as graphs. Without residuals it is a stream: one update per sample, with no stop test."""

    inputs: tuple[Source, ...]
    registers: tuple[Register, ...]
    residuals: tuple[Node, ...]
    answer: Node
    slack: Node = field(default_factory=_nothing)
    pivots: Node = field(default_factory=_nothing)

    @property
    def roots(self) -> list[Node]:
        """Every node that the solver delivers or stores, in the order that `with_roots` takes."""
        starts = [register.start for register in self.registers]
        updates = [register.update for register in self.registers]
        return [*starts, *updates, *self.residuals, self.answer, self.slack, self.pivots]

    def with_roots(self, roots: Sequence[Node]) -> Step:
        """The same step with `roots` in the place of `self.roots`."""
        count = len(self.registers)
        return Step(
            inputs=self.inputs,
            registers=tuple(
                Register(old.state, start, update, old.within)
                for old, start, update in zip(self.registers, roots, roots[count:], strict=False)
            ),
            residuals=tuple(roots[2 * count : -3]),
            answer=roots[-3],
            slack=roots[-2],
            pivots=roots[-1],
        )

    @cached_property
    def phases(self) -> dict[Node, Phase]:
        """Every node with its phase, operands first."""
        updating = set(ordered([self.pivots, *(register.update for register in self.registers)]))
        testing = set(ordered(self.residuals))
        reading = set(ordered([self.answer]))
        early = set(ordered([self.slack, *(register.start for register in self.registers)]))
        phases = {}
        for node in ordered([*self.inputs, *(register.state for register in self.registers), *self.roots]):
            if node not in updating and node not in testing and node not in early:
                phases[node] = Phase.SETUP if isinstance(node, Source) else Phase.READOUT
            elif "state" not in node.roles:
                phases[node] = Phase.SETUP
            else:
                phases[node] = Phase.TEST if node in testing or node in reading else Phase.UPDATE
        return phases


def history(source: Source, start: Node, length: int, within: Interval | None = None) -> list[Register]:
    """Registers that hold `source` as it was 1 to `length` steps ago."""
    past = [source, *(state(f"{source.name}_past{age}", source.size) for age in range(1, length + 1))]
    return [Register(older, start, newer, within) for newer, older in pairwise(past)]


def weighted_sum(weights: Sequence[float], source: Source, past: Sequence[Register], *more: Node) -> Node:
    """A difference formula's sum over `source` and its `history`, newest first, plus the terms in `more`."""
    values = [source, *(register.state for register in past)]
    return add(*(weight * value for weight, value in zip(weights, values, strict=False)), *more)


def change(source: Source, before: Source) -> Node:
    """The last move of a state, which the stop test and a momentum share."""
    return named(f"{source.name}_change", source - before)


def counter(name: str, period: int) -> tuple[Register, Node]:
    """A register that counts 0 to period - 1 and again, and a node that is negative except at the last count."""
    count = state(name, 1)
    running = named(f"{name}_left", count - (period - 1.5))
    within = np.zeros(1), np.full(1, float(period))
    return Register(count, lift(0.0), select(running, count + 1, 0.0), within), running


def _anchored(neuron: Neuron, update: Node, count: Source, running: Node, *, halpern: bool) -> list[Register]:
    """The neuron's register, its anchor and its change, for a flow with a `restart` or a `window`.

    The anchor is renewed at the counter's last count. Halpern's iteration pulls the update towards it, and
    otherwise the change is measured from it.
    """
    x = neuron.state
    anchor = state(f"{x.name}_anchor", x.size)
    if halpern:
        moved = named(f"{x.name}_moved", update - x)
        update = named(f"{x.name}_next", x + moved + (anchor - x - moved) / (count + 2))
        renewed = select(running, anchor, update)
    else:
        moved = select(running, 1.0, x - anchor)
        renewed = select(running, anchor, x)
    return [
        Register(x, neuron.start, update, neuron.within),
        Register(anchor, neuron.start, renewed),
        Register(state(f"{x.name}_change", x.size), lift(np.ones(x.size)), moved),
    ]


def discretise(flow: Flow, inputs: Sequence[Source], step: float, formula: Formula = EULER) -> Step:
    """Integrate `flow` with `formula` at the step size `step`."""
    registers = list(flow.registers)
    residuals: list[Node] = []
    tests_last_change = flow.window == 1 and not flow.restart
    depth = max(len(formula.history) - 1, int(tests_last_change))
    if not tests_last_change:
        clock, running = counter("count", flow.restart or flow.window)
        registers.append(clock)
    for neuron in flow.neurons:
        x = neuron.state
        past = history(x, neuron.start, depth, neuron.within)
        if past:  # A momentum has the same register.
            registers = [register for register in registers if register.state != past[0].state]
        update = weighted_sum(formula.history, x, past, step * formula.drive * neuron.rate)
        if neuron.limits:
            update = clip(update, *neuron.limits)
        if tests_last_change:
            registers += [Register(x, neuron.start, update, neuron.within), *past]
            residuals.append(change(x, past[0].state))
        else:
            own, anchor, moved = _anchored(neuron, update, clock.state, running, halpern=bool(flow.restart))
            registers += [own, *past, anchor, moved]
            residuals.append(moved.state)
        if neuron.coasts:
            earlier = state(f"{x.name}_change_past", x.size)
            registers.append(Register(earlier, lift(np.zeros(x.size)), 0.5 * residuals[-1]))
            residuals.append(earlier)
    return Step(
        inputs=tuple(inputs),
        registers=tuple(registers),
        residuals=tuple(residuals),
        answer=flow.answer,
        slack=flow.slack,
        pivots=flow.pivots,
    )
