"""Why a fixed-point run ended as it did."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.emulator.emulator import Emulator
from optigate.support.arrays import Ints

WINDOW = 512  # Steps that are watched after the run; cycles up to half as long are found.
_OFTEN = WINDOW // 8  # A node that saturates in more steps than this is the cause.
_BACK_AND_FORTH = 4  # A path this many times as long as its amplitude is chatter, and no slow approach.


@dataclass(frozen=True)
class Diagnosis:
    """`kind` is converged, stalled, limit cycle, chatter, overflow, diverged or slow.

    `amplitude` is peak to peak, in x.
    """

    kind: str
    node: str | None = None
    period: int | None = None
    amplitude: float | None = None

    def __str__(self) -> str:
        if self.kind == "overflow":
            return f"overflow in {self.node}"
        details = [f"period {self.period}"] if self.period else []
        if self.amplitude is not None:
            details.append(f"amplitude {self.amplitude:.2g}")
        kind = "stalled in a dead band" if self.kind == "stalled" else self.kind
        return f"{kind} ({', '.join(details)})" if details else kind


def overflowed(emulator: Emulator, inputs: Ints, spills: Ints) -> str | None:
    """The first input outside its range, or else the first node that overflowed when it last ran."""
    end = 0
    for port in emulator.program.inputs:
        codes, end = inputs[end : end + len(port.slots)], end + len(port.slots)
        if ((codes < port.accepts[0]) | (codes > port.accepts[1])).any():
            return port.name
    return next((op.name for op, spilt in zip(emulator.operations, spills, strict=True) if spilt), None)


def _period(path: Ints) -> int | None:
    tail = path[len(path) // 2 :]
    repeats = np.flatnonzero((path[:-1] == path[-1]).all(axis=1))[::-1]
    periods = (len(path) - 1 - int(row) for row in repeats[repeats >= len(path) // 2 - 1])
    return next((p for p in periods if (tail[1:] == path[len(path) // 2 + 1 - p : -p]).all()), None)


def diagnose(
    emulator: Emulator, inputs: Ints, steps: int, *, reference_diverges: bool, discontinuous: bool
) -> Diagnosis:
    """For one case that is not right after `steps` steps: watch what it does next."""
    run = emulator.run(inputs[None], steps, 0)
    if reference_diverges:
        return Diagnosis("diverged")
    if node := overflowed(emulator, inputs, run.spills[0]):
        return Diagnosis("overflow", node=node)
    later = emulator.run(inputs[None], WINDOW, 0, state=run.state, record=True)
    if later.saturations[0].max(initial=0) > _OFTEN:
        return Diagnosis("overflow", node=emulator.operations[int(later.saturations[0].argmax())].name)
    path, answer = later.paths[0], emulator.program.answer
    x = answer.real(path[WINDOW // 2 :, -len(answer.slots) :])
    amplitude, period = float(np.ptp(x, axis=0).max()), _period(path)
    if not amplitude:
        return Diagnosis("stalled")
    if period and not discontinuous:
        return Diagnosis("limit cycle", period=period, amplitude=amplitude)
    travelled = np.abs(np.diff(x, axis=0)).sum(axis=0).max()
    return Diagnosis("chatter", amplitude=amplitude) if travelled > _BACK_AND_FORTH * amplitude else Diagnosis("slow")
