"""What an active-set core holds, as the rows of a report's table of formats."""

from __future__ import annotations

from typing import Any

import numpy as np

from optigate.fixedpoint.format import Format

from .program import PivotProgram
from .quantise import SizedTableau


def _row(name: str, meaning: str, size: int, phase: str, form: Format, ends: tuple[float, float]) -> dict[str, Any]:
    placed = {"name": name, "meaning": meaning, "size": size, "phase": phase, "format": str(form), "weights": None}
    return placed | {"low": ends[0], "high": ends[1], "range": "observed"}


def node_table(sized: SizedTableau, program: PivotProgram) -> list[dict[str, Any]]:
    """The inputs, and then the tableau's quantities in its scaled units."""
    rows = []
    for port in program.inputs:
        seen = sized.cases[port.name]
        rows.append(
            _row(port.name, port.name, len(port.slots), "setup", port.format, (float(seen.min()), float(seen.max())))
        )
    word = program.format
    total = Format(word.integer, word.fraction + program.guard)
    peaks = sized.peaks
    weight = float(np.abs(word.real(program.start)).max())
    quantities = [
        ("start", "the weights of the rows' first values", program.start.size, "setup", word, weight),
        ("value", "a row's value, or its bound plus its multiplier", program.rows, "update", total, peaks.value),
        ("diagonal", "the tableau's diagonal", program.pivotable, "update", total, peaks.entry),
        ("column", "the pivot row's column of the tableau", program.rows, "update", total, peaks.entry),
        ("root", "1 / sqrt(|pivot|)", 1, "update", word, peaks.root),
        ("stored", "column·root, kept for later pivots", program.rows, "update", word, peaks.column),
    ]
    taken = {port.name for port in program.inputs}
    for name, meaning, size, phase, form, peak in quantities:
        rows.append(_row(f"tableau.{name}" if name in taken else name, meaning, size, phase, form, (-peak, peak)))
    return rows
