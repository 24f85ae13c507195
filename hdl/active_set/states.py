"""A state machine with a flip-flop for each state, and one more for each cycle that it waits.

Amaranth's `FSM` numbers its states. Decoding them and counting the waits made the sequencer eight LUTs deep, which
halved the clock.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from amaranth import Module, Signal, Value


class States:
    """One token moves from state to state. A state keeps it for one cycle, unless it goes to itself again.

    `waits` has each state's name, the first being the state at reset, and the longest wait on the way to it.
    """

    def __init__(self, m: Module, waits: Mapping[str, int]) -> None:
        self._m = m
        self._approaches = {}
        for number, (state, wait) in enumerate(waits.items()):
            approach = Signal(wait + 1, name=f"state_{state.lower()}", init=number == 0)
            m.d.sync += approach.eq(approach[1:] if wait else 0)
            self._approaches[state] = approach

    def __getitem__(self, state: str) -> Value:
        """Whether the machine is in `state`."""
        return self._approaches[state][0]

    def during(self, state: str) -> Any:
        return self._m.If(self[state])

    def go(self, state: str, wait: int = 0) -> None:
        """Be in `state` after `wait` cycles in none."""
        self._m.d.sync += self._approaches[state][wait].eq(1)
