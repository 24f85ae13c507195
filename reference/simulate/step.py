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

from optigate.reference.graph.algebra import add, clip, lift, named, select
from optigate.reference.graph.intervals import Interval
from optigate.reference.graph.nodes import Node, Source, ordered
from optigate.reference.support.arrays import Floats

from .formulas import EULER, Formula


def state(name: str, size: int) -> Source:
    return Source("state", name, size)


def _nothing() -> Node:
    return lift(np.zeros(0))


@dataclass(frozen=True, eq=False)
class Neuron:
    """d(state)/dt = rate. The integrator stops at `limits`; `within` is a box that the state should not leave.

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
    """What a network returns.

    The stop test looks at the last change of the neurons. A network that chatters sets `window`, and is
    judged by its change over that many steps. With `restart`, Halpern's iteration pulls the neurons
    towards an anchor that is renewed after that many steps. An entry of `slack` below zero shows
    infeasible parameters, and one of `pivots` a lost minimum. `metric` weights the norm in which the step may
    be a contraction.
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
        starts, updates = [r.start for r in self.registers], [r.update for r in self.registers]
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
        testing, reading = set(ordered(self.residuals)), set(ordered([self.answer]))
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


def change(source: Source, before: Source) -> Node:
    """The last move of a state, which the stop test and a momentum share."""
    return named(f"{source.name}_change", source - before)


def counter(name: str, period: int) -> tuple[Register, Node]:
    """A register that counts 0 to period - 1 and again, and a node that is negative except at the last count."""
    count = state(name, 1)
    running = named(f"{name}_left", count - (period - 1.5))
    within = np.zeros(1), np.full(1, float(period))
    return Register(count, lift(0.0), select(running, count + 1, 0.0), within), running


def discretise(flow: Flow, inputs: Sequence[Source], step: float, formula: Formula = EULER) -> Step:
    """Integrate `flow` with `formula` at the step size `step`."""
    registers, residuals = list(flow.registers), list[Node]()
    watches_change = flow.window == 1 and not flow.restart
    if not watches_change:
        clock, running = counter("count", flow.restart or flow.window)
        registers.append(clock)
    for neuron in flow.neurons:
        x, name = neuron.state, neuron.state.name
        past = history(x, neuron.start, max(len(formula.history) - 1, watches_change), neuron.within)
        registers = [r for r in registers if not past or r.state != past[0].state]  # The network may have it too.
        known = zip(formula.history, [x, *(register.state for register in past)], strict=False)
        update = add(*(weight * value for weight, value in known), step * formula.drive * neuron.rate)
        if neuron.limits:
            update = clip(update, *neuron.limits)
        if watches_change:
            residuals.append(change(x, past[0].state))
        else:
            anchor, last = state(f"{name}_anchor", x.size), state(f"{name}_change", x.size)
            if flow.restart:
                moved = named(f"{name}_moved", update - x)
                update = named(f"{name}_next", x + moved + (anchor - x - moved) / (clock.state + 2))
                renewed = select(running, anchor, update)
            else:
                moved, renewed = select(running, 1.0, x - anchor), select(running, anchor, x)
            past += [Register(anchor, neuron.start, renewed), Register(last, lift(np.ones(x.size)), moved)]
            residuals.append(last)
        if neuron.coasts:
            earlier = state(f"{name}_change_past", x.size)
            past.append(Register(earlier, lift(np.zeros(x.size)), 0.5 * residuals[-1]))
            residuals.append(earlier)
        registers += [Register(x, neuron.start, update, neuron.within), *past]
    return Step(
        inputs=tuple(inputs),
        registers=tuple(registers),
        residuals=tuple(residuals),
        answer=flow.answer,
        slack=flow.slack,
        pivots=flow.pivots,
    )
