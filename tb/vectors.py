"""The file that tells a bench what to drive and what to expect."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from optigate.fixedpoint.format import Format
from optigate.hdl.interface import Interface, Vector
from optigate.problem.codes import Codes
from optigate.support.arrays import Ints
from optigate.support.records import IF_SET, decode, encode

VERSION = 2  # Adds probes inside submodules, and fields that have defaults. Version 1 reads as it is.


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """One solve, in the codes of the ports. `states` has the emulator's state after each step.

    A step limit or threshold of zero selects the core's own. `reset` resets the core first. Just after the
    start, the bench writes each of `presets` into the register of that name, which holds a kept parameter.
    """

    inputs: Ints
    warm: bool = False
    reset: bool = False
    presets: tuple[tuple[str, int], ...] = field(default=(), metadata=IF_SET)
    step_limit: int = 0
    threshold: int = 0
    status: int
    steps: int
    cycles: int
    answer: Ints
    states: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Vectors:
    """`bus` is one of `drivers.DRIVERS`. Each probe is (the state's entry, its signal, its memory row or None)."""

    interface: Interface
    bus: str
    probes: tuple[tuple[str, str, int | None], ...]
    cases: tuple[Case, ...]

    def save(self, path: Path) -> None:
        path.write_text(json.dumps({"version": VERSION, "vectors": encode(self)}))

    @staticmethod
    def load(path: Path) -> Vectors:
        kinds = (Vectors, Case, Interface, Vector, Format, Codes)
        vectors: Vectors = decode(json.loads(path.read_text())["vectors"], kinds)
        return vectors


@dataclass(kw_only=True)
class Outcome:
    """What the simulated core gave. `cycles` runs from start to done."""

    status: int
    steps: int
    answer: list[int]
    cycles: int = 0

    @staticmethod
    def missing(case: Case) -> Outcome:
        return Outcome(status=1, steps=0, answer=np.zeros_like(case.answer).tolist())
