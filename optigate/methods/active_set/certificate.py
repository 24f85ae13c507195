"""The most steps that an active-set core can take, from the constants that it was built with."""

from __future__ import annotations

import math
import time

import numpy as np

from optigate.fixedpoint.active_set.emulator import PivotEmulator
from optigate.fixedpoint.active_set.program import CONSTANT, PivotProgram, Taps
from optigate.fixedpoint.flows.program import ONE, Sum
from optigate.methods.core import Certificate
from optigate.problem.model import Cases
from optigate.reference.active_set.worst_case import AffineTableau, regions_of
from optigate.support.arrays import Floats


def _objection(program: PivotProgram) -> str | None:
    if program.forced:
        return "its Hessian or its rows are inputs, so its decisions are not linear in them"
    operations = program.front_end.operations if program.front_end else ()
    if not all(isinstance(op, Sum) and (op.operands[1] == ONE).all() for op in operations):
        return "its values or its bounds are not linear in the inputs"
    return None


class _Box:
    """The cases between two, as points of [-1, 1]^d. Only the entries that the core reads and that vary count."""

    def __init__(self, ends: Cases, program: PivotProgram) -> None:
        self._middle = {name: rows.mean(axis=0) for name, rows in ends.items()}
        read = {port.name for port in program.inputs}
        radii = np.concatenate([np.ptp(rows, axis=0) / 2 * (name in read) for name, rows in ends.items()] or [[]])
        self._axes = np.diag(radii)[radii > 0]
        self.size = len(self._axes)

    def cases(self, points: Floats) -> Cases:
        moves = np.split(points @ self._axes, np.cumsum([len(middle) for middle in self._middle.values()]), axis=1)
        return {name: middle + move for (name, middle), move in zip(self._middle.items(), moves, strict=False)}


def _affine_tableau(emulator: PivotEmulator, box: _Box) -> AffineTableau | None:
    """The taps are linear, so their values at the middle of the box and of its faces give them. None on overflow."""
    program = emulator.program
    word = program.format
    points = np.vstack([np.eye(box.size), np.zeros(box.size)])
    signals, overflow, _ = emulator.signals(emulator.encode(box.cases(points)))
    if overflow.any():
        return None

    def functions(taps: Taps) -> Floats:
        values = word.real(taps.read(signals))
        return np.vstack([values[:-1] - values[-1], values[-1]]).T

    rows = slice(program.pivotable)
    weights, columns, tableaus, sides = program.all_starts
    features = functions(program.features)
    merits = word.real(program.starts.merits).T @ features if program.starts else features[:0]
    unit = program.unit * word.resolution
    ends = ((program.lower, word.least), (program.upper, word.most))
    return AffineTableau(
        merits=np.vstack([np.zeros(box.size + 1), merits]),
        values=word.real(weights[:, :, rows]).mT @ features,
        tableaus=word.real(columns[tableaus][:, rows, rows]) + unit * np.eye(program.pivotable),
        sides=sides,
        bounds=np.array([functions(taps) for taps, _ in ends]),
        present=np.array([(taps.signals != CONSTANT) | (taps.constants != end) for taps, end in ends]),
        equal=program.equal != 0,
        priority=program.priority.astype(np.float64),
        unit=unit,
        margin=2**program.margin_bits * word.resolution,
        least_pivot=program.least_pivot * word.resolution,
        longest_step=2 ** (program.far_bits - 1) * word.resolution if program.far_bits else math.inf,
        bold_steps=program.bold_steps,
        bold_pivot=program.bold_pivot * word.resolution,
        step_limit=program.capacity,
    )


def certificate_of(emulator: PivotEmulator, ends: Cases, seconds: float) -> Certificate:
    """Of the inputs between the two cases `ends`."""
    if objection := _objection(emulator.program):
        return Certificate(reason=objection)
    box = _Box(ends, emulator.program)
    tableau = _affine_tableau(emulator, box)
    if tableau is None:
        return Certificate(reason="some inputs within the ranges overflow")
    stop = time.monotonic() + seconds
    steps, points, finished = 0, [], True
    for taken, point in regions_of(tableau):
        steps = max(steps, taken)
        points.append(point)
        if time.monotonic() > stop:
            finished = False
            break
    reason = None if finished else f"{seconds:g} seconds were not enough; the regions so far take up to {steps} steps"
    return Certificate(steps if finished else None, reason, len(points), box.cases(np.array(points)))
