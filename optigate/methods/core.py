"""A finished solver of any kind. It is the same object whether it was just compiled or read from `design.json`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from optigate.fixedpoint.vector import decode, encode
from optigate.hdl.hardware import Hardware
from optigate.hdl.interface import Interface
from optigate.problem.model import Cases
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status
from optigate.tb.expectations import Expected
from optigate.tb.vectors import Vectors


@dataclass(frozen=True, eq=False)
class Certificate:
    """The most `steps` that any input of a box takes in exact arithmetic, or else the `reason` why that is not known.

    The box was split into so many `regions`, and `cases` has a point of each.
    """

    steps: int | None = None
    reason: str | None = None
    regions: int = 0
    cases: Cases | None = None


@dataclass(frozen=True, eq=False)
class Core(ABC):
    """An integer program, and the hardware that executes it. `design.json` stores just these two."""

    RECORDS: ClassVar[tuple[type, ...]]
    """The record types that the two are made of, with the program's own first."""

    program: Any
    hardware: Hardware

    @abstractmethod
    def emulate(self, inputs: Ints, warm: bool = False, *, after: Runs | None = None) -> Runs:
        """What the hardware answers to each row of `stimuli`, with its exact cycles and the `codes` of its outputs.

        With `warm`, each row starts from the state that the row before left. With `after`, it starts from where its
        own row of those earlier runs ended.
        """

    @property
    @abstractmethod
    def expected(self) -> Expected:
        """What a bench should see."""

    @property
    def port_notes(self) -> Mapping[str, str]:
        """What the datasheet adds to the usual meaning of a port."""
        return {}

    @property
    def interface(self) -> Interface:
        return self.hardware.interface

    @property
    def cycle_bound(self) -> int:
        """No solve takes longer, at the core's own step limit."""
        return self.hardware.cycles(self.interface.step_limit)

    @property
    def starts_warm(self) -> bool:
        """Whether a solve can start from the state that the one before left."""
        return self.hardware.warm_starts and not self.interface.interleave

    @property
    def keeps(self) -> bool:
        """Whether it holds parameters itself, so that every start in a loop must be warm."""
        return False

    @property
    def deadline(self) -> int | None:
        """The cycle by which it raises `done`, whatever is on its ports."""
        return None

    def certificate(self, box: Cases, seconds: float) -> Certificate:
        """Of the inputs between the two cases of `box`, as far as so many seconds allow."""
        return Certificate(reason="only an active-set core can be certified")

    def warm(self, warm: bool) -> bool:
        """Whether each case starts from the one before. A stream's always do."""
        if warm and self.interface.interleave:
            raise OptigateError("an interleaved core starts every case cold")
        return warm or self.interface.streams

    def encode(self, cases: Cases) -> Ints:
        """The codes on the input ports, one row per case."""
        return encode(self.interface.inputs, cases)

    def stimuli(self, cases: Cases) -> Ints:
        """All the codes that a solve starts from, one row per case."""
        return self.encode(cases)

    def real(self, codes: Ints) -> Floats:
        """The values of the codes on the output ports."""
        return np.hstack(list(decode(self.interface.outputs, codes).values()))

    def seen(self, cases: Cases) -> Cases:
        """The cases as they are on the input ports."""
        return {**cases, **decode(self.interface.inputs, self.encode(cases))}

    def run(self, cases: Cases, warm: bool = False, *, after: Runs | None = None) -> Runs:
        """`emulate`, for cases in the user's units. The status is the core's own, before any check."""
        return replace(self.emulate(self.stimuli(cases), self.warm(warm), after=after), seen=self.seen(cases))

    def controller(self, warm: bool = False) -> Callable[[Cases], Runs]:
        """The core after a reset, for a loop: it answers one case after another."""
        warm = self.warm(warm)
        last: Runs | None = None

        def solve(case: Cases) -> Runs:
            nonlocal last
            last = self.run(case, after=last if warm else None)
            return last.case(0)

        return solve

    def runs_of(self, cases: Cases, outcomes: Sequence[Mapping[str, Any]], warm: bool = False) -> Runs:
        """What a simulated core or a board gave for the `cases`. A status that no core has counts as unsolved."""
        answer, status, steps = (np.array([each[key] for each in outcomes]) for key in ("answer", "status", "steps"))
        status = np.where((status >= Status.CONVERGED) & (status <= Status.INFEASIBLE), status, Status.STEP_LIMIT)
        cycles = np.array([each["cycles"] for each in outcomes]) if "cycles" in outcomes[0] else None
        return Runs(self.real(answer), status, steps, cycles=cycles, seen=self.seen(cases))

    def vectors(self, cases: Cases, warm: bool) -> Vectors:
        """What a bench drives and expects: the cases, and then the exercises."""
        codes = self.stimuli(cases)
        listed = self.expected.cases(codes, warm=self.warm(warm))
        if not self.interface.interleave:
            listed += self.expected.exercises(codes)
        hardware = self.hardware
        return Vectors(interface=self.interface, bus=hardware.bus, probes=hardware.probes, cases=tuple(listed))


def cycles_of(runs: Runs) -> Ints:
    """Of runs that a core gave."""
    if runs.cycles is None:
        raise ValueError("only a core counts cycles")
    return runs.cycles
