"""What every kind of core offers to the commands, the writer and the reports."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import Format
from optigate.hdl.component import Component
from optigate.hdl.generate import Hardware
from optigate.hdl.interface import Interface
from optigate.methods.results import Inputs, Result
from optigate.problem.model import Cases, count
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.support import records
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import unknown
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .request import Request

MODELS = ("fixed", "float", "ode")


@dataclass(frozen=True)
class CoreSize:
    """What a core takes, known without writing its Verilog."""

    multipliers: int
    cycles_per_step: int


def digest_of(*parts: object) -> int:
    """32 bits that tell one design from another."""
    return int.from_bytes(hashlib.sha256(json.dumps(records.encode(parts)).encode()).digest()[:4])


def check_model(model: str) -> None:
    if model not in MODELS:
        raise unknown("model", model, MODELS)


class Compiler(ABC):
    """The stages behind a `Design`. Each runs when it is first needed, and `warnings` gathers what they warn of."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.problem = request.problem
        self.solver = request.solver
        self.checker = request.checker
        self.tolerance = request.checker.tolerance
        self.warnings: list[str] = []

    def warn(self, text: str) -> None:
        log.warning("%s", text)
        self.warnings.append(text)

    @property
    @abstractmethod
    def network(self) -> str: ...

    @property
    @abstractmethod
    def word(self) -> int: ...

    @property
    @abstractmethod
    def formats(self) -> dict[str, Format]:
        """Each node's format, by name."""

    @property
    @abstractmethod
    def program(self) -> Program | PivotProgram:
        """What the emulator and the hardware both execute."""

    @property
    @abstractmethod
    def interface(self) -> Interface: ...

    @abstractmethod
    def choices(self) -> dict[str, Any]:
        """What was chosen, by the user or for them, as `design.json` lists it."""

    @abstractmethod
    def node_table(self) -> list[dict[str, Any]]:
        """Each node with its meaning, format and range, as `design.json` lists them."""

    @abstractmethod
    def run(self, cases: Cases, model: str, warm: bool = False) -> Runs:
        """What one of `MODELS` answers, with its own status and before any check."""

    @abstractmethod
    def cycles(self, runs: Runs) -> Ints:
        """The core's exact cycles for each case that `run` gave from the `fixed` model."""

    @abstractmethod
    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        """The variables at the start and after each of exactly `steps` steps."""

    @abstractmethod
    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        """The network's time, and the variables then, for the first case."""

    @abstractmethod
    def size(self) -> CoreSize: ...

    @abstractmethod
    def component(self) -> Component: ...

    @abstractmethod
    def generate(self, bus: str, interleave: int | None) -> tuple[str, Hardware]:
        """The Verilog, and what is known of it."""

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        """One result per case, checked against the true optimum."""
        check_model(model)
        cases = self.checker.cases(inputs)
        try:
            runs = self.run(cases, model, warm)
        except NoOptimum as reason:
            return self._unsolved(cases, reason)
        return self.checker.results(cases, runs)

    def _unsolved(self, cases: Cases, reason: NoOptimum) -> list[Result]:
        """The results of a problem for which no core can be built."""
        number = count(cases)
        nothing = np.full((number, self.problem.model.answer.size), np.nan)
        runs = Runs(nothing, np.full(number, Status.DIVERGED), np.zeros(number, dtype=np.int64))
        return [replace(result, note=result.note or str(reason)) for result in self.checker.results(cases, runs)]
