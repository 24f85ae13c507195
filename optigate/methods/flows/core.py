"""A finished flow, whether it settles or tracks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from optigate.fixedpoint.flows import program as ops
from optigate.fixedpoint.flows.emulator.emulator import Emulation, Emulator
from optigate.methods.core import Core
from optigate.reference.flows.simulate.step import Phase
from optigate.support.arrays import Ints
from optigate.support.runs import Runs
from optigate.tb.expectations import Expectations, Expected


@dataclass(frozen=True, eq=False)
class FlowCore(Core):
    RECORDS = (ops.Program, ops.Port, ops.State, ops.Residual, Phase, *ops.Operation.__subclasses__())

    program: ops.Program

    @cached_property
    def _emulator(self) -> Emulator:
        return Emulator(self.program)

    def emulate(self, inputs: Ints, warm: bool = False, *, after: Runs | None = None) -> Runs:
        limits = self.interface.step_limit, self.interface.threshold
        if isinstance(after, Emulation) and self.starts_warm:
            runs = self._emulator.run_after(after, inputs, *limits)
        else:
            runs = self._emulator.run(inputs, *limits, warm=warm)
        return replace(runs, cycles=self.hardware.overhead + runs.steps * self.hardware.cycles_per_step)

    @property
    def expected(self) -> Expected:
        return Expectations(self._emulator, self.interface, self.hardware.cycles)

    @property
    def port_notes(self) -> Mapping[str, str]:
        recovers = self.program.recovers and self.hardware.warm_starts
        return {"warm": "unless its status was 2 or more"} if recovers else {}
