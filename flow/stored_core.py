"""A core as its `design.json` has it: what it should answer, and what its answers mean."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..fixedpoint.emulator import Emulator, encode
from ..reference.errors import OptigateError
from ..reference.model import Cases
from ..reference.runs import Runs
from ..tb.expectations import Expectations
from ..tb.vectors import Vectors
from .design_file import read_design
from .results import Referee, Result


class StoredCore:
    def __init__(self, folder: Path) -> None:
        self.stored = read_design(folder)
        self.hardware, self.interface = self.stored.hardware, self.stored.hardware.interface
        self.referee = Referee(self.stored.problem, self.stored.tolerance)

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

    def judge(self, cases: Cases, outcomes: list[dict[str, Any]]) -> list[Result]:
        answer, status, steps = (
            np.array([outcome[key] for outcome in outcomes]) for key in ("answer", "status", "steps")
        )
        return self.referee.results(
            cases,
            Runs(
                self.stored.program.answer.format.real(answer),
                np.where(status > 4, 1, np.abs(status)),
                steps,
            ),
        )
