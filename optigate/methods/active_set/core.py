"""A finished active-set core."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property

from optigate.fixedpoint.active_set import program as records
from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.hdl.active_set.cycles import CycleCosts
from optigate.hdl.active_set.generate import PivotHardware
from optigate.methods.core import Certificate, Core
from optigate.problem.model import Cases
from optigate.support.arrays import Ints
from optigate.support.runs import Runs
from optigate.tb.expectations import Expected, PivotExpectations

from .certificate import certificate_of

_PARTS = [kind for kind in vars(records).values() if isinstance(kind, type) and is_dataclass(kind)]


@dataclass(frozen=True, eq=False)
class ActiveSetCore(Core):
    RECORDS = (PivotProgram, PivotHardware, CycleCosts, *_PARTS)

    program: PivotProgram
    hardware: PivotHardware

    @cached_property
    def emulator(self) -> PivotEmulator:
        return PivotEmulator(self.program)

    def emulate(self, inputs: Ints, warm: bool = False, *, after: Runs | None = None) -> Runs:
        """Every start is cold."""
        runs = self.emulator.run(inputs, self.interface.step_limit)
        return replace(runs, cycles=self.hardware.costs.of(runs.work))

    def certificate(self, box: Cases, seconds: float) -> Certificate:
        return certificate_of(self.emulator, box, seconds)

    @property
    def expected(self) -> Expected:
        return PivotExpectations(self.emulator, self.interface, self.hardware.costs)

    @property
    def port_notes(self) -> Mapping[str, str]:
        return {"step_limit": f"and more than {self.program.capacity} counts as that, since each step takes memory"}
