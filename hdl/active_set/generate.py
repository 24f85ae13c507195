"""From an active-set program on its lanes to a Verilog file, with the chosen way in."""

from __future__ import annotations

from dataclasses import dataclass

from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.format import Format
from optigate.hdl.active_set.arrangement import Arrangement
from optigate.hdl.active_set.core import PivotCore, probes
from optigate.hdl.active_set.cycles import CycleCosts
from optigate.hdl.generate import FinishedCore, Hardware, package
from optigate.hdl.interface import Interface, Vector
from optigate.hdl.names import Names, identifier


@dataclass(frozen=True, kw_only=True)
class PivotHardware(Hardware):
    """An active-set core's Verilog file, with the figures from which a solve's exact cycles follow."""

    costs: CycleCosts


def pivot_interface(name: str, program: PivotProgram, outputs: list[str], step_limit: int, digest: int) -> Interface:
    """The ports of the core, whose `outputs` have these names. It has no threshold."""
    names = Names()
    taken = [Vector(port.name, names.new(f"in_{port.name}"), len(port.slots), port.format) for port in program.inputs]
    parts = zip(outputs, program.output_sizes, program.output_formats, strict=True)
    given = [Vector(output, names.new(f"out_{output}"), size, form) for output, size, form in parts]
    top = identifier(name)
    return Interface(
        top=f"{top}_core" if any(top == vector.port for vector in taken + given) else top,
        inputs=tuple(taken),
        outputs=tuple(given),
        step_limit=step_limit,
        threshold=0,
        threshold_format=Format(1, 0, signed=False),
        streams=False,
        digest=digest,
    )


def generate_pivoting(arrangement: Arrangement, interface: Interface, bus: str, header: str) -> tuple[str, Hardware]:
    timing = arrangement.timing
    overhead, per_step = timing.bound()
    core = FinishedCore(
        component=PivotCore(timing, interface, arrangement.front_end),
        interface=interface,
        multipliers=timing.multipliers,
        cycles_per_step=per_step,
        overhead=overhead,
        probes=probes(timing, interface),
        exact_cycles=False,
        warm_starts=False,
        header=header,
    )
    text, hardware = package(core, bus)
    return text, PivotHardware(**vars(hardware), costs=timing.costs())
