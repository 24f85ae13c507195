"""A core of any kind as hardware: its logic, and what is known of it from outside."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .component import Component
from .interface import Interface

Probe = tuple[str, str, int | None]
"""Where the bench finds one entry of the state: the entry's name, its signal, and the row if that is a memory.

A signal inside a submodule has a dotted path, such as `lane_3.value`.
"""


@dataclass(frozen=True)
class Logic:
    """A component with the ports of `core_members`. `probes` may be called once that is elaborated."""

    component: Component
    probes: Callable[[], tuple[Probe, ...]] = tuple


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """What is known of a core's Verilog file. `bus` is one of `BUSES`, or `stream` or `interleaved`.

    A solve of n steps takes `overhead` + n·`cycles_per_step` cycles, or at most that many without `exact_cycles`.
    Without `warm_starts` the core ignores its `warm` input.
    """

    interface: Interface
    top: str
    bus: str = "none"
    multipliers: int
    cycles_per_step: int
    overhead: int
    probes: tuple[Probe, ...] = ()
    exact_cycles: bool = True
    warm_starts: bool = True

    def cycles(self, steps: int) -> int:
        return self.overhead + steps * self.cycles_per_step
