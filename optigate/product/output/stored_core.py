"""A core as its `design.json` has it: what it should answer, and what its answers mean."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from optigate.fixedpoint.active_set.emulator import PivotEmulator, Pivots
from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.hdl.active_set.generate import PivotHardware
from optigate.methods.results import Result, ResultChecker
from optigate.problem.model import Cases
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status
from optigate.tb.expectations import Expectations, Expected, PivotExpectations
from optigate.tb.vectors import Vectors

from .design_file import read_design


class StoredCore:
    """The core of any kind in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.stored = read_design(folder)
        self.hardware = self.stored.hardware
        self.interface = self.hardware.interface
        self.checker = ResultChecker.stored(self.stored.problem, self.stored.tolerance, self.stored.summary)

    @cached_property
    def emulator(self) -> Emulator | PivotEmulator:
        program = self.stored.program
        return PivotEmulator(program) if isinstance(program, PivotProgram) else Emulator(program)

    def warm(self, warm: bool) -> bool:
        """Whether each case starts from the one before. A stream's always do."""
        if warm and self.interface.interleave:
            raise OptigateError("an interleaved core starts every case cold")
        return warm or self.interface.streams

    def encode(self, cases: Cases) -> Ints:
        """The codes on the input ports, one row per case."""
        return encode(self.interface, cases)

    def real(self, codes: Ints) -> Floats:
        """The values of the codes on the output ports."""
        fractions = [vector.format.fraction for vector in self.interface.outputs for _ in range(vector.size)]
        return np.asarray(np.ldexp(np.asarray(codes, dtype=np.float64), -np.array(fractions)))

    def run(self, cases: Cases, warm: bool = False) -> Runs:
        """What the core answers, from its emulator."""
        interface = self.interface
        if isinstance(self.emulator, PivotEmulator):
            return self.emulator.run(self.encode(cases), interface.step_limit)
        return self.emulator.run(self.encode(cases), interface.step_limit, interface.threshold, warm=self.warm(warm))

    @property
    def starts_warm(self) -> bool:
        """Whether a solve can start from the state that the one before left."""
        return isinstance(self.emulator, Emulator) and self.hardware.warm_starts and not self.interface.interleave

    def run_after(self, earlier: Cases, cases: Cases) -> Runs:
        """What the core answers to each case when started warm, after a cold solve of its row of `earlier`."""
        if not isinstance(self.emulator, Emulator):
            return self.run(cases)
        limits = self.interface.step_limit, self.interface.threshold
        return self.emulator.run_after(self.emulator.run(self.encode(earlier), *limits), self.encode(cases), *limits)

    def cycles(self, runs: Runs) -> Ints:
        """The exact cycles of each case of `run`."""
        if isinstance(self.hardware, PivotHardware) and isinstance(runs, Pivots):
            return self.hardware.costs.of(runs.work)
        return self.hardware.overhead + runs.steps * self.hardware.cycles_per_step

    @cached_property
    def expected(self) -> Expected:
        if isinstance(self.emulator, Emulator):
            return Expectations(self.emulator, self.interface, self.hardware.cycles)
        if not isinstance(self.hardware, PivotHardware):
            raise OptigateError("design.json is damaged; build again")
        return PivotExpectations(self.emulator, self.interface, self.hardware.costs)

    def vectors(self, cases: Cases, warm: bool) -> Vectors:
        """What a bench drives and expects: the cases, and then the exercises."""
        codes = self.encode(cases)
        listed = self.expected.cases(codes, warm=self.warm(warm))
        if not self.interface.interleave:
            listed += self.expected.exercises(codes)
        return Vectors(
            interface=self.interface, bus=self.hardware.bus, probes=self.hardware.probes, cases=tuple(listed)
        )

    def runs_of(self, outcomes: list[dict[str, Any]]) -> Runs:
        """What a simulated core or a board gave. A status that no core has counts as unsolved."""
        answer, status, steps = (
            np.array([outcome[key] for outcome in outcomes]) for key in ("answer", "status", "steps")
        )
        valid = (status >= Status.CONVERGED) & (status <= Status.INFEASIBLE)
        return Runs(self.real(answer), np.where(valid, status, Status.STEP_LIMIT), steps)

    def results(self, cases: Cases, outcomes: list[dict[str, Any]]) -> list[Result]:
        """The checked results of a simulated core or a board."""
        return self.checker.results(cases, self.runs_of(outcomes))
