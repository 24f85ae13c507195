"""An active-set program on its lanes as hardware."""

from __future__ import annotations

from dataclasses import dataclass

from optigate.hdl.hardware import Hardware, Logic
from optigate.hdl.interface import Interface

from .arrangement import Arrangement
from .core import PivotCore, probes
from .cycles import CycleCosts


@dataclass(frozen=True, kw_only=True)
class PivotHardware(Hardware):
    """An active-set core's Verilog file, with the figures from which a solve's exact cycles follow."""

    costs: CycleCosts


def pivot_hardware(arrangement: Arrangement, interface: Interface) -> PivotHardware:
    timing = arrangement.timing
    overhead, per_step = timing.bound()
    return PivotHardware(
        interface=interface,
        top=interface.top,
        multipliers=timing.multipliers,
        cycles_per_step=per_step,
        overhead=overhead,
        exact_cycles=False,
        warm_starts=False,
        costs=timing.costs(),
    )


def pivot_logic(arrangement: Arrangement, interface: Interface) -> Logic:
    timing = arrangement.timing
    return Logic(PivotCore(timing, interface, arrangement.front_end), lambda: probes(timing, interface))
