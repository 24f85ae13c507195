"""The supervisor's sequencer, and the cycles that it takes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from amaranth import Module, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.support.arrays import Bools, Ints

_HANDSHAKE = 2  # A cycle in which the solver takes its start, and one in which its `done` is seen.
_PULSES = {
    "DECODING": "decodes",
    "SOLVING": "solves",
    "ENCODING": "encodes",
    "CHOOSING": "chooses",
    "UPDATING": "updates",
}


@dataclass(frozen=True, kw_only=True)
class Phases:
    """The cycles of each stage, or 0 if there is none. The `law` runs beside the solver."""

    decode: int = 0
    law: int = 0
    encode: int = 0
    update: int = 0
    deadline: int | None = None

    @property
    def _fixed(self) -> dict[str, int]:
        """A stage's state has one further cycle, in which the stage takes its start."""
        stages = {"DECODING": self.decode, "ENCODING": self.encode, "UPDATING": self.update}
        return {state: cycles + 1 for state, cycles in stages.items() if cycles} | {"CHOOSING": 1}

    @property
    def overhead(self) -> int:
        """What the supervisor adds to the solver's cycles."""
        return sum(self._fixed.values()) + _HANDSHAKE

    @property
    def states(self) -> dict[str, int | None]:
        """The states of a solve in order, each with its cycles. SOLVING has what the deadline leaves, at most."""
        solving = self.deadline and self.deadline - sum(self._fixed.values())
        lengths: dict[str, int | None] = {**self._fixed, "SOLVING": solving}
        return {state: lengths[state] for state in _PULSES if state in lengths}

    def cuts(self, solver_cycles: Ints) -> Bools:
        """Whether a solve that would take so long is cut short."""
        return np.asarray(self.overhead + solver_cycles > (self.deadline or np.inf))

    def cycles(self, solver_cycles: Ints | int) -> Ints:
        """From the core's start to its `done`."""
        uncut = self.overhead + np.maximum(solver_cycles, self.law)
        return np.asarray(np.minimum(uncut, self.deadline) if self.deadline else uncut)


class SupervisorSequencer(Component):
    """Takes a solve through its states. One timer ends each of them, whatever the solver and the stages do.

    Members
    -------
    start, busy, done : as on `Core`
    finished : In(1)
        The solver and the fallback have their results. It is not heeded in the cycle that starts them.
    decodes, solves, encodes, chooses, updates : Out(1)
        High in the first cycle of each state.
    cut : Out(1)
        The deadline ended this solve. It stays high until the next start.
    """

    kind = "supervisor_sequencer"

    def __init__(self, phases: Phases) -> None:
        self._states = phases.states
        self._pulses = [_PULSES[state] for state in self._states]
        outputs = dict.fromkeys(("busy", "done", "cut", *self._pulses), Out(1))
        super().__init__({"start": In(1), "finished": In(1)} | outputs)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # It counts down to -1 in a state's last cycle, so that its sign ends the state without a comparison.
        timer = Signal(range(-1, max(cycles or 1 for cycles in self._states.values())), reset_less=True)
        expired = timer[-1]
        m.d.sync += timer.eq(timer - 1)
        m.d.sync += [getattr(self, pulse).eq(0) for pulse in self._pulses]

        def enter(state: str) -> None:
            m.next = state
            if state == "IDLE":
                m.d.sync += [self.busy.eq(0), self.done.eq(1)]
            else:
                m.d.sync += [getattr(self, _PULSES[state]).eq(1), timer.eq((self._states[state] or 1) - 2)]

        with m.FSM():
            with m.State("IDLE"), m.If(self.start):
                m.d.sync += [self.busy.eq(1), self.done.eq(0), self.cut.eq(0)]
                enter(next(iter(self._states)))
            for state, following in pairwise([*self._states, "IDLE"]):
                with m.State(state):
                    if state != "SOLVING":
                        with m.If(expired):
                            enter(following)
                        continue
                    with m.If(self.finished & ~self.solves):
                        enter(following)
                    if self._states[state]:
                        with m.Elif(expired):
                            m.d.sync += self.cut.eq(1)
                            enter(following)
        return m
