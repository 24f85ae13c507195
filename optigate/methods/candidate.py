"""One method at work on one request: the stages from the problem to a `Core`."""

from __future__ import annotations

import hashlib
import json
import logging
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from optigate.figures.page import Page
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.format import Format
from optigate.hdl.flows.estimate import Cost
from optigate.hdl.generate import package
from optigate.hdl.hardware import Hardware, Logic
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.support import records
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, unknown
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .core import Core
from .header import header_comment
from .request import Request
from .results import Inputs, Result

MODELS = ("fixed", "float", "ode")


def digest_of(*parts: object) -> int:
    """32 bits that tell one design from another."""
    return int.from_bytes(hashlib.sha256(json.dumps(records.encode(parts)).encode()).digest()[:4])


def check_model(model: str) -> None:
    if model not in MODELS:
        raise unknown("model", model, MODELS)


class Candidate(ABC):
    """Each stage runs when it is first needed, and `warnings` gathers what the stages warn of.

    `passed_over` gives, for each network that was not chosen in its place, the reason.
    """

    TUNING: ClassVar[tuple[str, ...]] = ()
    """The cached stages that do not depend on the arithmetic."""
    SIZING: ClassVar[tuple[str, ...]] = ()
    """Those that do, but not on the multipliers."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.problem = request.problem
        self.solver = request.solver
        self.checker = request.checker
        self.tolerance = request.checker.tolerance
        self.warnings: list[str] = []
        self.passed_over: dict[str, str] = {}
        self._held_back: list[tuple[int, str]] | None = None

    @property
    @abstractmethod
    def network(self) -> str: ...

    @property
    @abstractmethod
    def core(self) -> Core:
        """Without a bus."""

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def logic(self) -> Logic: ...

    @abstractmethod
    def run_float(self, cases: Cases, warm: bool) -> Runs: ...

    @abstractmethod
    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        """The variables at the start and after each of exactly `steps` steps."""

    @abstractmethod
    def equations(self) -> list[str]:
        """The method in a few lines, for the comment at the top of the Verilog."""

    @abstractmethod
    def choices(self) -> dict[str, Any]:
        """The word, guard, setup_word, rounding, overflow and settings, as `design.json` lists them."""

    @abstractmethod
    def node_table(self) -> list[dict[str, Any]]:
        """Each node with its meaning, format and range, as `design.json` lists them."""

    def objection(self) -> str | None:
        """Why the method cannot serve this request, as the rest of a sentence that starts with its name."""
        return None

    def could_beat(self, cycles: int) -> bool:
        """Whether it is worth compiling against a rival that takes so many cycles at worst."""
        return True

    def other_networks(self) -> dict[str, str]:
        """Where a method has several networks: why each of the others was not chosen."""
        return {}

    def run_continuous(self, cases: Cases) -> Runs:
        raise OptigateError(f"'{self.network}' has no continuous form; leave the network to auto")

    def add_figures(self, page: Page, cases: Cases, steps: int) -> None:
        """Plot how one case, or one stream, is solved in so many `steps`."""
        reference, fixed = (self.path_of(cases, model, steps) for model in ("float", "fixed"))
        add_trajectories(page, self.problem.columns(), np.arange(steps + 1.0), reference, fixed, "step")

    @property
    def bare(self) -> Candidate:
        """The solver alone, without a supervisor around it."""
        return self

    @property
    def step_time(self) -> float:
        """The network's time that one step stands for."""
        return 1.0

    @property
    def word(self) -> int:
        return int(self.choices()["word"])

    @cached_property
    def formats(self) -> dict[str, Format]:
        """Each node's format, by name."""
        return {row["name"]: Format.parse(row["format"]) for row in self.node_table()}

    @property
    def fits(self) -> bool:
        """Whether the board holds the core, by the estimate."""
        return self.board_holds(self.cost)

    def board_holds(self, cost: Cost) -> bool:
        board = self.request.board
        return cost.fits(board.luts, board.dsps, board.brams)

    @property
    def cycles_needed(self) -> int | None:
        """With a deadline: the cycles of the slowest known case, if nothing cut it short."""
        return None

    @property
    def missed_deadline(self) -> str | None:
        """If that case misses the deadline: a sentence that says so, and what would be met."""
        return None

    def at(self, **changes: Any) -> Self:
        """The same tuned network with other arithmetic or multipliers. It is quiet."""
        other = type(self)(replace(self.request, solver=replace(self.solver, **changes)))
        same_bits = set(changes) <= {"multipliers"}
        vars(other).update({stage: getattr(self, stage) for stage in self.TUNING + self.SIZING * same_bits})
        other.warnings = list(self.warnings) if same_bits else []
        other.hush()
        return other

    def hush(self) -> None:
        """Hold back what the stages say, since this candidate may yet lose to another."""
        self._held_back = []

    def speak(self) -> None:
        for level, text in self._held_back or ():
            log.log(level, "%s", text)
        self._held_back = None

    def say(self, text: str, level: int = logging.INFO) -> None:
        if self._held_back is None:
            log.log(level, "%s", text)
        else:
            self._held_back.append((level, text))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.say(text, logging.WARNING)
            self.warnings.append(text)

    def header(self) -> str:
        return header_comment(self.problem, self.network, self.equations(), self.node_table())

    def generate(self, bus: str, interleave: int | None = None) -> tuple[str, Hardware]:
        """The Verilog, and what is known of it."""
        if interleave is not None:
            raise OptigateError(f"'{self.network}' cannot be interleaved; leave the network to auto")
        return package(self.logic(), self.core.hardware, bus, self.header())

    def run(self, cases: Cases, model: str, warm: bool = False) -> Runs:
        """What one of `MODELS` answers, with its own status and before any check."""
        check_model(model)
        if model == "ode":
            return self.run_continuous(cases)
        return self.core.run(cases, warm) if model == "fixed" else self.run_float(cases, warm)

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        """One result per case, checked against the true optimum."""
        check_model(model)
        cases = self.checker.cases(inputs)
        try:
            runs = self.run(cases, model, warm)
        except NoOptimum as reason:  # No core can be built.
            number = count(cases)
            nothing = np.full((number, len(self.problem.output_indices)), np.nan)
            runs = Runs(nothing, np.full(number, Status.DIVERGED), np.zeros(number, dtype=np.int64))
            return [replace(result, note=result.note or str(reason)) for result in self.checker.results(cases, runs)]
        return self.checker.results(cases, runs)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        """The network's time, and the variables then, for the first case."""
        cases = pick(self.checker.cases(inputs), 0)
        x = self.path_of(cases, model, int(self.run(cases, model).steps[0]))
        return self.step_time * np.arange(len(x), dtype=np.float64), x
