"""Static timing of a routed design, for the families in which nextpnr leaves some cells out, such as DSP blocks.

All other delays are nextpnr's own, from its SDF file. Times are in nanoseconds.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from math import inf

Pin = tuple[str, str]  # A cell's name, and its port.

_DELAY = r"\([\d.-]+:[\d.-]+:([\d.-]+)\)"  # The slowest of three figures, in picoseconds.
_WIRE = re.compile(rf"\(INTERCONNECT (\S+)/(\S+) (\S+)/(\S+) {_DELAY}")
_ARC = re.compile(rf"\(IOPATH (\S+) (\S+) {_DELAY}")
_SETUP = re.compile(rf"\(SETUPHOLD \(\w+ (\S+)\) \(\w+ \S+\) {_DELAY}")
_INSTANCE = re.compile(r"\(INSTANCE (\S*)\)")
_CLOCK_PORT = re.compile(r"[RW]?CLK")


@dataclass(frozen=True)
class Stage:
    """Logic inside a cell. It takes the stage before it and the `inputs`, and is `held` if a register follows it."""

    delay: float
    inputs: tuple[str, ...] = ()
    held: bool = False


@dataclass(frozen=True, kw_only=True)
class CellDelays:
    """A cell as it is configured: a chain of stages, the last of which gives all its outputs.

    Inputs are named without their bit's number. One that no stage takes only has to meet `setup`.

    Attributes:
        held_inputs: Those that have a register in front of their stage.
        setup, clock_to_output: Of each of the cell's registers.
    """

    stages: tuple[Stage, ...]
    held_inputs: frozenset[str] = frozenset()
    setup: float = 0.0
    clock_to_output: float = 0.0


@dataclass
class _Graph:
    """`arcs` has the delay to each pin from those before it. Paths begin at `launches` and end at `setups`."""

    arcs: dict[Pin, dict[Pin, float]] = field(default_factory=lambda: defaultdict(dict))
    launches: dict[Pin, float] = field(default_factory=dict)
    setups: dict[Pin, float] = field(default_factory=dict)

    def add_timed_cell(self, cell: str, sdf: str) -> None:
        for source, sink, delay in _ARC.findall(sdf):
            if _CLOCK_PORT.match(source):
                self.launches[cell, sink] = float(delay) / 1000
            else:
                self.arcs[cell, sink][cell, source] = float(delay) / 1000
        for port, delay in _SETUP.findall(sdf):
            self.setups[cell, port] = float(delay) / 1000

    def add_stages(self, cell: str, delays: CellDelays) -> None:
        for index, stage in enumerate(delays.stages):
            start = _before_stage(cell, index)
            end = _before_stage(cell, index + 1)
            if stage.held:
                self.setups[start] = stage.delay + delays.setup
                self.launches[end] = delays.clock_to_output
            else:
                self.arcs[end][start] = stage.delay

    def add_input(self, pin: Pin, delays: CellDelays) -> None:
        cell, port = pin
        name = port.rstrip("_0123456789")
        start = next((_before_stage(cell, i) for i, stage in enumerate(delays.stages) if name in stage.inputs), None)
        if start and name not in delays.held_inputs:
            self.arcs[start][pin] = 0.0
            return
        self.setups[pin] = delays.setup
        if start:
            self.launches[start] = delays.clock_to_output

    def longest_path(self, clocked: Collection[str]) -> float:
        arrival = defaultdict(lambda: -inf, {pin: time for pin, time in self.launches.items() if pin[0] in clocked})
        for pin in TopologicalSorter(self.arcs).static_order():
            for source, delay in self.arcs.get(pin, {}).items():
                arrival[pin] = max(arrival[pin], arrival[source] + delay)
        return max([0.0, *(arrival[pin] + setup for pin, setup in self.setups.items() if pin[0] in clocked)])


def _before_stage(cell: str, index: int) -> Pin:
    return cell, f"stage {index}"


def _unescaped(text: str) -> str:
    return text.replace("\\", "")


def shortest_period(sdf: str, clocked: Collection[str], untimed: Mapping[str, CellDelays]) -> float:
    """The longest path between the registers of the `clocked` cells, or zero if there is none.

    The cells named in `untimed` have those delays, whatever the SDF says.
    """
    sdf = _unescaped(sdf)
    untimed = {_unescaped(name): delays for name, delays in untimed.items()}
    graph = _Graph()
    for text in sdf.split("(CELLTYPE")[1:]:
        if (found := _INSTANCE.search(text)) and found[1] not in untimed:
            graph.add_timed_cell(found[1], text)
    for cell, delays in untimed.items():
        graph.add_stages(cell, delays)
    for driver, output, load, port, delay in _WIRE.findall(sdf):
        if _CLOCK_PORT.match(port):
            continue
        graph.arcs[load, port][driver, output] = float(delay) / 1000
        if driver in untimed:
            graph.arcs[driver, output][_before_stage(driver, len(untimed[driver].stages))] = 0.0
        if load in untimed:
            graph.add_input((load, port), untimed[load])
    return graph.longest_path({_unescaped(name) for name in clocked})
