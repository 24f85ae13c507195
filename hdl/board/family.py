"""What differs between FPGA families: the chips, the PLL, the tools and the multiplier. Each has its own module."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from amaranth import Module, Value

from .parts import Catalogue
from .timing import CellDelays

JITTER_MARGIN = 0.02
"""The share of the routed Fmax that the clock stays below it, for the PLL's jitter: 200 ps at 100 MHz."""


@dataclass(frozen=True)
class Clock:
    """A PLL's output frequency, with the cell parameters that give it."""

    mhz: float
    parameters: Mapping[str, int]


@dataclass(frozen=True, kw_only=True)
class OpenTools:
    """How Yosys, nextpnr and a packer serve a family.

    Attributes:
        synthesise: Yosys commands, with `{top}` for the top module.
        files: Those that the commands read, by name.
        router: nextpnr's name.
        route: nextpnr's options for an Amaranth platform. With them it writes the file `routed`.
        retune: Gives the text of `routed` with the PLL set to another clock.
        reloads: Whether `routed` is nextpnr's JSON, which nextpnr itself must turn into what the packer reads.
        pack: The packer's command.
        resources: The router's cell types that count as `luts`, `dsps` and `brams`.
        untimed: The delays of a cell that nextpnr does not time, from its name and its JSON.
        floorplan: Fixes cells of Yosys's JSON to sites of an Amaranth platform, and tells whether it did.
    """

    synthesise: str
    files: Mapping[str, str] = field(default_factory=dict)
    router: str
    route: Callable[[Any], list[str]]
    routed: str
    retune: Callable[[str, Clock], str]
    reloads: bool = False
    pack: tuple[str, ...]
    resources: Mapping[str, str]
    untimed: Callable[[str, Mapping[str, Any]], CellDelays | None] | None = None
    floorplan: Callable[[dict[str, Any], Any], bool] | None = None


@dataclass(frozen=True, kw_only=True)
class Family:
    """An FPGA family. Its `name` is also that of the extra which installs its tools.

    Attributes:
        aim_mhz: The clock that routing aims for.
        reference_mhz: The least and the most that the PLL takes in.
        clocks: All the legal settings of the PLL for an oscillator's frequency, the preferred of equal ones first.
        pll: Adds the PLL to a module, given the oscillator's pad, the settings, and the oscillator's and the core's
            clocks to drive. It gives the lock signal.
        tools: None if only the vendor's serve.
    """

    name: str
    multiplier_bits: int
    bram_bits: int = 18 * 1024
    aim_mhz: float
    bitstream: str
    catalogue: Catalogue
    reference_mhz: tuple[float, float]
    clocks: Callable[[float], Iterator[Clock]]
    pll: Callable[[Module, Value, Clock, Value, Value], Value]
    tools: OpenTools | None

    def clock_below(self, oscillator_mhz: float, mhz: float) -> Clock | None:
        """The fastest clock that is not above `mhz`, if there is one."""
        return max((c for c in self.clocks(oscillator_mhz) if c.mhz <= mhz), key=lambda c: c.mhz, default=None)

    def clock_for(self, oscillator_mhz: float, fmax_mhz: float) -> Clock | None:
        """The fastest clock that is safe for a design that routed at `fmax_mhz`."""
        return self.clock_below(oscillator_mhz, fmax_mhz * (1 - JITTER_MARGIN))


def parameters_of(settings: Mapping[str, object]) -> dict[str, object]:
    """Keyword arguments that give an Amaranth `Instance` these parameters."""
    return {f"p_{name}": value for name, value in settings.items()}
