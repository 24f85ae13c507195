"""Chooses the kind of core for a request: `auto` keeps the one with the fewest cycles at worst."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from optigate.hdl.active_set.arrangement import arrange
from optigate.hdl.board.boards import DEFAULT_BOARD, board_named
from optigate.problem.problem import Problem
from optigate.reference.active_set.program import Unsuited
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.support.errors import OptigateError
from optigate.support.runs import Status

from .active_set import NAME, ActiveSetCompiler, part_of
from .base import Compiler
from .request import PathLike, Pins, Request
from .static import StaticCompiler
from .tracking import TrackingCompiler


def _flow_choices(request: Request) -> list[str]:
    """The user's choices that only a flow can honour."""
    solver = request.solver
    given = {
        "--formula": solver.formula,
        "--step": solver.step,
        "--option": solver.options,
        "--formats": request.formats.pins or request.formats.graph,
    }
    return [flag for flag, value in given.items() if value]


def _named_active_set(request: Request) -> Compiler:
    if flags := _flow_choices(request):
        raise OptigateError(f"'{NAME}' has nothing for {flags[0]} to set; leave the network to auto")
    compiler = ActiveSetCompiler(request)
    try:
        with suppress(NoOptimum):  # Each command reports that in its own way.
            _ = compiler.calibration
    except Unsuited as objection:
        raise OptigateError(f"'{NAME}' {objection}; leave the network to auto") from None
    return compiler


def _fastest(request: Request) -> Compiler:
    """Cycles are compared on the default board, so that a budget changes a core's speed and not its bits."""
    flow = StaticCompiler(request)
    pivoting = ActiveSetCompiler(request)
    try:
        program = pivoting.passing
    except (Unsuited, NoOptimum):
        return flow
    if program is None:
        return flow
    work = pivoting.work_of(program)
    try:
        arrangement = arrange(program, pivoting.part, work)
    except OptigateError:  # The budget is too small for it.
        return flow
    if not arrangement.fits(pivoting.part):
        return flow
    if (pivoting.calibration.exact.status == Status.INFEASIBLE).any():  # A flow cannot say so itself.
        return pivoting
    usual_part = part_of(board_named(DEFAULT_BOARD), None)
    usual = arrangement if usual_part == pivoting.part else arrange(program, usual_part, work)
    return flow if flow.worst_cycles(int(usual.timing.costs().of(work).max())) else pivoting


def choose(request: Request, *, flow: bool = False) -> Compiler:
    """The compiler for `request`. Choosing may itself compile.

    With `flow`, `auto` chooses among the flows: only they have a continuous form, and can be interleaved.
    """
    if request.problem.time:
        return TrackingCompiler(request)
    if request.solver.network == NAME:
        return _named_active_set(request)
    if flow or request.solver.network not in (None, "auto") or _flow_choices(request):
        return StaticCompiler(request)
    return _fastest(request)


def compiler_for(
    problem: Problem | PathLike, choices: Mapping[str, Any], board: str | None = None, formats: Pins = None
) -> Compiler:
    """The compiler for a problem, a file or an example's name. `choices` are the fields of `Solver`."""
    return choose(Request.of(problem, choices, board, formats))
