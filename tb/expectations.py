"""The cases of a bench, with the emulator's answers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optigate.fixedpoint.emulator.emulator import Emulator
from optigate.hdl.interface import Interface
from optigate.reference.support.arrays import Ints

from .vectors import Case

_BRIEF = 3


class Expectations:
    """`cycles` gives the core's cycle count for a number of steps."""

    def __init__(self, emulator: Emulator, interface: Interface, cycles: Callable[[int], int]) -> None:
        self._emulator, self._interface, self._cycles = emulator, interface, cycles

    def cases(self, inputs: Ints, *, warm: bool = False, limit: int = 0, threshold: int = 0) -> list[Case]:
        """With `warm`, the core is reset, and then goes on from case to case."""
        interface = self._interface
        runs = self._emulator.run(
            inputs, limit or interface.step_limit, threshold or interface.threshold, warm=warm, record=True
        )
        return [
            Case(
                inputs=inputs[i],
                warm=warm,
                reset=warm and i == 0,
                step_limit=limit,
                threshold=threshold,
                status=int(runs.status[i]),
                steps=int(runs.steps[i]),
                cycles=self._cycles(int(runs.steps[i])),
                answer=runs.codes[i],
                states=runs.paths[i][1:, : runs.state.shape[1]],
            )
            for i in range(len(inputs))
        ]

    def exercises(self, inputs: Ints) -> list[Case]:
        """Short runs that reach what good cases do not: saturation, the limits of the stop test, a warm start."""
        random, vectors = np.random.default_rng(0), self._interface.inputs
        ends = (
            np.array([(v.format.least, v.format.most) for v in vectors for _ in range(v.size)], dtype=np.int64)
            .reshape(-1, 2)
            .T
        )
        wild = random.integers(ends[0], ends[1], size=(6 if vectors else 0, ends.shape[1]), endpoint=True)
        wild = np.vstack([wild[:3] >> 2, wild[3:], ends[: len(wild)]])
        if self._interface.streams:
            return self.cases(np.vstack([inputs[:2], wild]), warm=True)
        return [
            *self.cases(wild, limit=_BRIEF),
            *self.cases(inputs[[0, -1]], warm=True, limit=_BRIEF, threshold=1),
            *self.cases(inputs[:1], limit=8 * _BRIEF, threshold=min(64 * self._interface.threshold + 1, 2**24 - 1)),
        ]
