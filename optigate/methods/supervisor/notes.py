"""What a core does around its solver, in sentences for the datasheet and for the top of the Verilog."""

from __future__ import annotations

from collections.abc import Mapping

from optigate.methods.core import Core
from optigate.problem.problem import Problem


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _after_failure(problem: Problem, core: Core) -> str:
    fallback = problem.fallback
    if fallback is None:
        unchanged = " A solve that is cut short with 0 steps leaves them as they were." * (core.deadline is not None)
        return (
            "Warning: unless the status is converged, the outputs may break the bounds and the constraints. "
            f"Check the status of every solve, or give the problem a fallback.{unchanged}"
        )
    held = "the last converged answer, or the start of their variable before the first"
    if not isinstance(fallback, Mapping):
        return f"Unless the status is converged, the outputs carry {held}."
    laws = "; ".join(f"{_one_line(output)} is {_one_line(law)}" for output, law in fallback.items())
    holding = problem.supervision.fallback and problem.supervision.fallback.holds.any()
    others = f" The entries that hold carry {held}." if holding else ""
    return f"Unless the status is converged, {laws}, clamped to the bounds.{others}"


def supervisor_notes(problem: Problem, core: Core) -> list[str]:
    """For a core without a supervisor, that is only the warning that it has no fallback."""
    notes = []
    if core.deadline is not None:
        notes.append(
            f"Deadline: done rises within {core.deadline} cycles of the start, whatever the inputs. "
            "A solve that is not finished by then has the status step_limit."
        )
    notes.append(_after_failure(problem, core))
    for name in problem.supervision.kept:
        notes.append(
            f"The parameter {name} has no port. The core keeps it, and after each solve sets it to "
            f"{_one_line(problem.parameters[name].keep)}. A reset or a start without warm restores its first value."
        )
    for vector in core.interface.inputs + core.interface.outputs:
        if codes := vector.codes:
            notes.append(
                f"The port {vector.port} carries the codes {codes.first} to {codes.last}, "
                "spread evenly from its min to its max."
            )
    return notes
