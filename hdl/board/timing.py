"""Static timing of the paths at the hard blocks that nextpnr does not time, such as the DSP blocks of some families.

All other delays are nextpnr's own, from the SDF file of the routed design. Times are in nanoseconds.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from math import inf

Pin = tuple[str, str]  # A cell's name, and its port.

_DELAY = r"\([\d.-]+:[\d.-]+:([\d.-]+)\)"  # The slowest of three figures, in picoseconds.
_WIRE = re.compile(rf"\(INTERCONNECT (\S+) (\S+) {_DELAY}")
_ARC = re.compile(rf"\(IOPATH (\S+) (\S+) {_DELAY}")
_SETUP = re.compile(rf"\(SETUPHOLD \(\w+ (\S+)\) \(\w+ (\S+)\) {_DELAY}")
_INSTANCE = re.compile(r"\(INSTANCE (\S*)\)")
_CLOCK_PORT = re.compile(r"[RW]?CLK")
_PRODUCT = "product"  # A pin that stands for the inside of a block.


@dataclass(frozen=True, kw_only=True)
class BlockDelays:
    """A multiplier or a memory, as it is configured.

    Attributes:
        through: From an operand to the result.
        setup, clock_to_output: Of its registers.
        held_inputs: The operands that have a register, by the first letter of their ports.
        held_output: Whether the result has one.
    """

    through: float
    setup: float = 0.0
    clock_to_output: float = 0.0
    held_inputs: frozenset[str] = frozenset()
    held_output: bool = False


@dataclass
class TimingGraph:
    """`arcs` has the delay to each pin from those before it. Paths begin at `launches` and end at `setups`."""

    arcs: dict[Pin, dict[Pin, float]] = field(default_factory=lambda: defaultdict(dict))
    launches: dict[Pin, float] = field(default_factory=dict)
    setups: dict[Pin, float] = field(default_factory=dict)

    @staticmethod
    def of(sdf: str, blocks: Mapping[str, BlockDelays]) -> TimingGraph:
        """The graph of nextpnr's SDF, in which the cells named in `blocks` have those delays instead."""
        graph = TimingGraph()
        sdf = sdf.replace("\\", "")
        blocks = {name.replace("\\", ""): delays for name, delays in blocks.items()}
        for cell_text in sdf.split("(CELLTYPE")[1:]:
            found = _INSTANCE.search(cell_text)
            if found and found[1] not in blocks:
                graph._add_cell(found[1], cell_text)
        for source_path, sink_path, delay in _WIRE.findall(sdf):
            source = _pin(source_path)
            sink = _pin(sink_path)
            if _CLOCK_PORT.match(sink[1]):
                continue
            graph.arcs[sink][source] = float(delay) / 1000
            if source[0] in blocks:
                graph._add_block_output(source, blocks[source[0]])
            if sink[0] in blocks:
                graph._add_block_input(sink, blocks[sink[0]])
        return graph

    def _add_cell(self, cell: str, text: str) -> None:
        for source, sink, delay in _ARC.findall(text):
            if _CLOCK_PORT.match(source):
                self.launches[cell, sink] = float(delay) / 1000
            else:
                self.arcs[cell, sink][cell, source] = float(delay) / 1000
        for port, _, delay in _SETUP.findall(text):
            self.setups[cell, port] = float(delay) / 1000

    def _add_block_input(self, pin: Pin, delays: BlockDelays) -> None:
        cell, port = pin
        if port[0] in delays.held_inputs:
            self.setups[pin] = delays.setup
            self.launches[cell, _PRODUCT] = delays.clock_to_output + delays.through
        else:
            self.arcs[cell, _PRODUCT][pin] = delays.through

    def _add_block_output(self, pin: Pin, delays: BlockDelays) -> None:
        if delays.held_output:
            self.setups[pin[0], _PRODUCT] = 0.0
            self.launches[pin] = delays.clock_to_output
        else:
            self.arcs[pin][pin[0], _PRODUCT] = 0.0

    def longest_path(self, cells: Iterable[str]) -> float:
        """The longest path from register to register that touches one of `cells`, or zero if there is none."""
        order = list(TopologicalSorter(self.arcs).static_order())
        before = defaultdict(lambda: -inf, self.launches)
        after = defaultdict(lambda: -inf, self.setups)
        for pin in order:
            for source, delay in self.arcs.get(pin, {}).items():
                before[pin] = max(before[pin], before[source] + delay)
        for pin in reversed(order):
            for source, delay in self.arcs.get(pin, {}).items():
                after[source] = max(after[source], delay + after[pin])
        wanted = {name.replace("\\", "") for name in cells}
        return max([0.0, *(arrival + after[pin] for pin, arrival in before.items() if pin[0] in wanted)])


def _pin(path: str) -> Pin:
    cell, _, port = path.rpartition("/")
    return cell, port
