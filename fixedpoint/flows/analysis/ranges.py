"""The range of each node: proven by interval arithmetic where bounds allow, else observed with headroom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Node, Source
from optigate.reference.flows.simulate.step import Step

_WASTE = 4.0  # A proof that is looser than this would cost more bits than headroom does.


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    proven: bool

    @property
    def magnitude(self) -> float:
        return max(abs(self.low), abs(self.high))


def prove(step: Step, inputs: Mapping[Source, Interval]) -> dict[Node, Interval]:
    """Bounds that hold at every step. A state's box counts if its start and its update stay inside."""
    boxes = {register.state: register.within for register in step.registers if register.within}
    while True:
        bounds = enclose([*step.phases], {**inputs, **boxes})
        escaped = [
            register.state
            for register in step.registers
            if register.state in boxes
            and not all(_inside(bounds[node], boxes[register.state]) for node in (register.start, register.update))
        ]
        if not escaped:
            return bounds
        for state in escaped:
            del boxes[state]


def _inside(inner: Interval, outer: Interval) -> bool:
    return bool((inner[0] >= outer[0] - 1e-12).all() and (inner[1] <= outer[1] + 1e-12).all())


def _hull(interval: Interval, proven: bool) -> Range:
    real = ~(np.isinf(interval[0]) & (interval[0] == interval[1]))  # An absent bound is no value.
    return (
        Range(float(interval[0][real].min()), float(interval[1][real].max()), proven)
        if real.any()
        else Range(0, 0, proven)
    )


def find_ranges(step: Step, inputs: Mapping[Source, Interval], observed: Mapping[Node, Interval]) -> dict[Node, Range]:
    ranges = {}
    for node, interval in prove(step, inputs).items():
        seen, sure = _hull(observed[node], False), _hull(interval, True)
        tight = sure.magnitude <= _WASTE * seen.magnitude or (not seen.magnitude and np.isfinite(sure.magnitude))
        ranges[node] = sure if tight or (node in inputs and np.isfinite(sure.magnitude)) else seen
    return ranges
