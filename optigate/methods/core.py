"""A finished solver of any kind. It is the same object whether it was just compiled or read from `design.json`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.hdl.hardware import Hardware
from optigate.hdl.interface import Interface
from optigate.problem.model import Cases
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status
from optigate.tb.expectations import Expected
from optigate.tb.vectors import Vectors


@dataclass(frozen=True, eq=False)
class Core(ABC):
    """An integer program, and the hardware that executes it. `design.json` stores just these two."""

    RECORDS: ClassVar[tuple[type, ...]]
    """The record types that the two are made of, with the program's own first."""

    program: Any
    hardware: Hardware

    @abstractmethod
    def emulate(self, inputs: Ints, warm: bool = False, *, after: Runs | None = None) -> Runs:
        """What the hardware answers to each row of codes, with its exact cycles.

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

    def seen(self, cases: Cases) -> Cases:
        """The cases as they are on the input ports."""
        ports = self.interface.inputs
        return {**cases, **{port.name: port.format.real(port.format.quantise(cases[port.name])) for port in ports}}

    def run(self, cases: Cases, warm: bool = False, *, after: Runs | None = None) -> Runs:
        """`emulate`, for cases in the user's units. The status is the core's own, before any check."""
        return replace(self.emulate(self.encode(cases), self.warm(warm), after=after), seen=self.seen(cases))

    def runs_of(self, cases: Cases, outcomes: Sequence[Mapping[str, Any]]) -> Runs:
        """What a simulated core or a board gave for the `cases`. A status that no core has counts as unsolved."""
        answer, status, steps = (np.array([each[key] for each in outcomes]) for key in ("answer", "status", "steps"))
        status = np.where((status >= Status.CONVERGED) & (status <= Status.INFEASIBLE), status, Status.STEP_LIMIT)
        cycles = np.array([each["cycles"] for each in outcomes]) if "cycles" in outcomes[0] else None
        return Runs(self.real(answer), status, steps, cycles=cycles, seen=self.seen(cases))

    def vectors(self, cases: Cases, warm: bool) -> Vectors:
        """What a bench drives and expects: the cases, and then the exercises."""
        codes = self.encode(cases)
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
