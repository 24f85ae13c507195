"""Chooses the kind of core for a request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from optigate.reference.problem.problem import Problem

from .base import Compiler
from .request import PathLike, Pins, Request
from .static import StaticCompiler
from .tracking import TrackingCompiler


def choose(request: Request) -> Compiler:
    """The compiler for `request`. Choosing may itself compile."""
    return TrackingCompiler(request) if request.problem.time else StaticCompiler(request)


def compiler_for(
    problem: Problem | PathLike, choices: Mapping[str, Any], board: str | None = None, formats: Pins = None
) -> Compiler:
    """The compiler for a problem, a file or an example's name. `choices` are the fields of `Solver`."""
    return choose(Request.of(problem, choices, board, formats))
