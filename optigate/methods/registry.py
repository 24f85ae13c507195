"""The kinds of core."""

from __future__ import annotations

from typing import Any

from .active_set.method import ACTIVE_SET
from .candidate import Candidate
from .core import Core
from .flows.method import STATIC_FLOWS, TRACKERS
from .method import Method
from .supervisor.core import SupervisedCore, SupervisedProgram

METHODS = [ACTIVE_SET, STATIC_FLOWS, TRACKERS]
"""`auto` tries them in this order. One that compiles quickly goes first, so that a slow one has a figure to beat."""


def method_of(candidate: Candidate) -> Method:
    return next(method for method in METHODS if isinstance(candidate.bare, method.candidate))


def record_types() -> set[type]:
    """All that a stored core may be made of."""
    return {kind for method in METHODS for kind in method.core.RECORDS} | set(SupervisedCore.RECORDS)


def core_of(program: Any, hardware: Any) -> Core:
    """The core that `design.json` stored as these two records."""
    if isinstance(program, SupervisedProgram):
        return SupervisedCore(program, hardware, core_of(program.solver_program, program.solver_hardware))
    return {method.core.RECORDS[0]: method.core for method in METHODS}[type(program)](program, hardware)
