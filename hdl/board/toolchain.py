"""What `Synthesis` needs of the tools of any family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from optigate.hdl.interface import Interface

from .family import Clock

TIME_LIMIT = 1800.0  # Seconds for each tool.
Progress = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Implementation:
    """A placed and routed design: the core's Fmax, and the resources of all of it."""

    fmax_mhz: float
    bridge_meets_timing: bool
    luts: int
    dsps: int
    brams: int


class Toolchain(ABC):
    """The tools for one board. They work in a folder that holds the `sources`, and leave `logs` there."""

    logs: ClassVar[tuple[str, ...]]

    @abstractmethod
    def sources(self, verilog: str, interface: Interface, clock: Clock | None) -> dict[str, str]:
        """The text of each file that the tools read. Without `clock` the core runs on the oscillator."""

    @abstractmethod
    def identity(self) -> list[str]:
        """All besides the sources that decides the result: versions and options."""

    @abstractmethod
    def implement(self, folder: Path, mhz: float, link_mhz: float) -> Implementation:
        """Synthesise, place and route. `link_mhz` is the other clock: the UART's, or SCK."""

    @abstractmethod
    def retune(self, folder: Path, clock: Clock) -> bool:
        """Set the routed design's PLL to `clock`. Gives False if that takes a new implementation."""

    @abstractmethod
    def pack(self, folder: Path) -> None:
        """Write the family's `bitstream`."""


def does_not_fit(resource: str, used: int, there: int) -> str:
    """The message for too few `luts`, `dsps`, `brams`, or cells of another type."""
    name = {"luts": "LUTs", "dsps": "DSPs", "brams": "BRAMs"}.get(resource, resource)
    advice = (
        "this --board, or with fewer --multipliers" if resource == "dsps" else "fewer --multipliers or a shorter --word"
    )
    return f"the design does not fit: it needs {used:,} {name} and the part has {there:,}; build with {advice}"
