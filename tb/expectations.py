"""The cases of a bench, with the emulator's answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.flows.emulator.emulator import Emulator
from optigate.hdl.active_set.cycles import CycleCosts
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.support.arrays import Ints

from .vectors import Case

_BRIEF = 3  # Steps: enough to reach the step limit with every part of a step done.
_WILD = 3  # Random inputs of each size.
_LOOSE = 64  # Times the design's own threshold.


class Expected(ABC):
    """What a core should do, for any kind of core."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface

    @abstractmethod
    def cases(self, inputs: Ints, *, warm: bool = False, limit: int = 0, threshold: int = 0) -> list[Case]:
        """One for each row of `inputs`. With `warm`, the core is reset, and then goes on from case to case."""

    def _wild_inputs(self) -> Ints:
        """Random codes from a quarter of each format and from all of it, and the formats' two ends."""
        formats = [vector.format for vector in self._interface.inputs for _ in range(vector.size)]
        if not formats:
            return np.zeros((0, 0), dtype=np.int64)
        ends = np.array([[form.least for form in formats], [form.most for form in formats]], dtype=np.int64)
        wild = np.random.default_rng(0).integers(ends[0], ends[1], size=(2 * _WILD, len(formats)), endpoint=True)
        return np.vstack([wild[:_WILD] >> 2, wild[_WILD:], ends])

    def exercises(self, inputs: Ints) -> list[Case]:
        """Short runs that reach what good cases do not: saturation, the limits of the stop test, a warm start."""
        wild = self._wild_inputs()
        if self._interface.streams:
            return self.cases(np.vstack([inputs[:2], wild]), warm=True)
        loose = min(_LOOSE * self._interface.threshold + 1, (1 << COUNT_BITS) - 1)
        return [
            *self.cases(wild, limit=_BRIEF),
            *self.cases(inputs[[0, -1]], warm=True, limit=_BRIEF, threshold=1),
            *self.cases(inputs[:1], limit=8 * _BRIEF, threshold=loose),
        ]


class Expectations(Expected):
    """Of a flow. `cycles` gives the core's cycle count for a number of steps."""

    def __init__(self, emulator: Emulator, interface: Interface, cycles: Callable[[int], int]) -> None:
        super().__init__(interface)
        self._emulator = emulator
        self._cycles = cycles

    def cases(self, inputs: Ints, *, warm: bool = False, limit: int = 0, threshold: int = 0) -> list[Case]:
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


class PivotExpectations(Expected):
    """Of an active-set core, whose state after a step is the words of its outputs."""

    def __init__(self, emulator: PivotEmulator, interface: Interface, costs: CycleCosts) -> None:
        super().__init__(interface)
        self._emulator = emulator
        self._costs = costs

    def _case(self, inputs: Ints, warm: bool, limit: int, threshold: int) -> Case:
        run = self._emulator.run(inputs[None], limit or self._interface.step_limit, record=True)
        return Case(
            inputs=inputs,
            warm=warm,
            step_limit=limit,
            threshold=threshold,
            status=int(run.status[0]),
            steps=int(run.steps[0]),
            cycles=int(self._costs.of(run.work)[0]),
            answer=run.codes[0],
            states=run.words,
        )

    def cases(self, inputs: Ints, *, warm: bool = False, limit: int = 0, threshold: int = 0) -> list[Case]:
        return [self._case(row, warm, limit, threshold) for row in inputs]

    def exercises(self, inputs: Ints) -> list[Case]:
        """Solves are short, so wild inputs also run to their end: through ratio tests, overflow or infeasibility."""
        wild = self._wild_inputs()
        return [*super().exercises(inputs), *self.cases(np.vstack([wild[:_WILD], wild[:_WILD] >> 1]))]
