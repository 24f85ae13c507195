"""What the user asks for: a problem, and the choices that they made themselves."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from optigate.hdl.board.boards import DEFAULT_BOARD, Board, board_named
from optigate.problem.declarations import Solver
from optigate.problem.problem import Problem
from optigate.readers.loading import load
from optigate.readers.network_file import with_network_read
from optigate.reference.flows.tuning.plan import TOLERANCE
from optigate.support.errors import unknown

from .checker import Checker, checker_for
from .formats_file import Formats, read_formats

PathLike = str | os.PathLike[str]
Pins = PathLike | Mapping[str, str | int] | None


@dataclass(frozen=True, eq=False)
class Request:
    """A checked request. In `solver`, the flags win over a formats file, and that over the problem's own table."""

    problem: Problem
    solver: Solver
    formats: Formats
    board: Board
    checker: Checker
    needs: tuple[str, ...] = ()  # The flags of the command, such as --interleave, that are no choices of a `Solver`.

    @property
    def flags(self) -> list[str]:
        """The given flags that not every method can follow."""
        solver = self.solver
        given = {
            "--formula": solver.formula,
            "--step": solver.step,
            "--option": solver.options,
            "--formats": self.formats.pins or self.formats.graph,
            "--overflow": solver.overflow == "wrap",
            "multiplier()": self.problem.multipliers,
        }
        return [*self.needs, *(flag for flag, value in given.items() if value)]

    @staticmethod
    def of(
        problem: Problem | PathLike, choices: Mapping[str, Any], board: str | None = None, formats: Pins = None
    ) -> Request:
        known = [field.name for field in fields(Solver)]
        for name in set(choices) - set(known):
            raise unknown("choice", name, known)
        if not isinstance(problem, Problem):
            problem = load(problem)
        pinned = read_formats(formats)
        solver = with_network_read(Solver(**choices).over(pinned.solver.over(problem.solver)))
        checker = checker_for(problem, solver.tolerance or TOLERANCE)
        return Request(problem, solver, pinned, board_named(board or DEFAULT_BOARD), checker)
