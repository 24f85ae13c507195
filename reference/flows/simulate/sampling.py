"""What every tracker has: a clock, the past samples of its inputs, and one step for each sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from optigate.graph.algebra import lift, named, substitute
from optigate.graph.nodes import Node, Source, ordered
from optigate.problem.model import Model

from .formulas import backward_difference
from .step import Register, Step, history, state, weighted_sum

PAST_SAMPLES = 3  # Of each input, whatever the formula's order. Only those that a step reads are kept.
CLOCK = state("sample", 1)


def rate_of(parameter: Source) -> Source:
    """Stands for a parameter's change per second, until `Sampling.stream` takes it from the past samples."""
    return state(f"rate of {parameter.name}", parameter.size)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The samples of `model`, which come every `gap` seconds and are differentiated to that `order`."""

    model: Model
    gap: float
    order: int

    @cached_property
    def past_inputs(self) -> dict[Source, list[Register]]:
        depth = max(self.order, PAST_SAMPLES)
        return {parameter: history(parameter, parameter, depth) for parameter in self.model.parameters}

    @cached_property
    def changes(self) -> dict[Source, Node]:
        """Of each parameter and of time, over one gap."""
        weights = backward_difference(self.order)
        changes = {
            parameter: named(f"{parameter.name}_change", weighted_sum(weights, parameter, past))
            for parameter, past in self.past_inputs.items()
        }
        return changes | ({self.model.time: lift(self.gap)} if self.model.time else {})

    def _now(self, node: Node) -> Node:
        rates = {rate_of(parameter): self.changes[parameter] / self.gap for parameter in self.model.parameters}
        return substitute(node, rates | ({self.model.time: named("t", self.gap * CLOCK)} if self.model.time else {}))

    def _at_start(self, node: Node) -> Node:
        return substitute(node, {self.model.time: lift(0.0)}) if self.model.time else node

    def stream(self, registers: Sequence[Register], answer: Node, pivots: Node) -> Step:
        """The step of these registers, with time from the clock. It keeps only those that the outputs depend on."""
        own, *others = (replace(r, start=self._at_start(r.start), update=self._now(r.update)) for r in registers)
        inputs = [register for past in self.past_inputs.values() for register in past]
        offered = [own, *inputs, *others, Register(CLOCK, lift(0.0), CLOCK + 1)]
        answer, pivots = self._now(answer), self._now(pivots)
        kept = [own]
        while True:
            read = {own.state, *ordered([answer, pivots, *(register.update for register in kept)])}
            needed = [register for register in offered if register.state in read]
            if len(needed) == len(kept):
                return Step(
                    inputs=self.model.parameters, registers=tuple(kept), residuals=(), answer=answer, pivots=pivots
                )
            kept = needed
