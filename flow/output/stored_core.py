"""A core as its `design.json` has it: what it should answer, and what its answers mean."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from optigate.fixedpoint.emulator.emulator import Emulator, encode
from optigate.flow.results import Result, ResultChecker
from optigate.reference.problem.model import Cases
from optigate.reference.support.errors import OptigateError
from optigate.reference.support.runs import Runs
from optigate.tb.expectations import Expectations
from optigate.tb.vectors import Vectors

from .design_file import read_design


class StoredCore:
    def __init__(self, folder: Path) -> None:
        self.stored = read_design(folder)
        self.hardware, self.interface = self.stored.hardware, self.stored.hardware.interface
        self.checker = ResultChecker(self.stored.problem, self.stored.tolerance)

    @cached_property
    def emulator(self) -> Emulator:
        return Emulator(self.stored.program)

    def warm(self, warm: bool) -> bool:
        if warm and self.interface.interleave:
            raise OptigateError("an interleaved core starts every case cold")
        return warm or self.interface.streams

    def vectors(self, cases: Cases, warm: bool) -> Vectors:
        expect, codes = (
            Expectations(self.emulator, self.interface, self.hardware.cycles),
            encode(self.stored.program, cases),
        )
        listed = expect.cases(codes, warm=self.warm(warm)) + (
            [] if self.interface.interleave else expect.exercises(codes)
        )
        return Vectors(
            interface=self.interface,
            bus=self.hardware.bus,
            probes=self.hardware.probes,
            cases=tuple(listed),
        )

    def results(self, cases: Cases, outcomes: list[dict[str, Any]]) -> list[Result]:
        answer, status, steps = (
            np.array([outcome[key] for outcome in outcomes]) for key in ("answer", "status", "steps")
        )
        return self.checker.results(
            cases,
            Runs(
                self.stored.program.answer.format.real(answer),
                np.where(status > 4, 1, np.abs(status)),
                steps,
            ),
        )
