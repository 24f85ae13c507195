"""The bit-exact emulator."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.program import Program
from optigate.reference.problem.model import Cases, count
from optigate.reference.support.arrays import Ints
from optigate.reference.support.runs import Runs

from . import kernel
from .simd import LANES
from .tape import Recording

_FEW = 4  # Fewer cases than this run one by one.


@dataclass(frozen=True, eq=False)
class Emulation(Runs):
    """Per case: the `codes` of the answer and the final `state`; per operation, whether its last run
    overflowed (`spills`, exact for cases run alone) and in how many steps it did (`saturations`).

    Each of `paths` holds a case's states and answer codes before every step and at the end.
    """

    codes: Ints
    state: Ints
    spills: Ints
    saturations: Ints
    paths: list[Ints]


def encode(program: Program, cases: Cases) -> Ints:
    """The codes on the core's inputs, one row per case."""
    columns = [port.format.quantise(cases[port.name]) for port in program.inputs]
    return np.hstack([np.zeros((count(cases), 0), dtype=np.int64), *columns])


def _aligned(rows: int, lanes: int) -> Ints:
    """Zeros whose rows start on cache lines, which doubles the speed of wide loads."""
    if lanes == 1:
        return np.zeros(rows, dtype=np.int64)
    spare = np.zeros(rows * lanes + 8, dtype=np.int64)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * lanes].reshape(rows, lanes)


class Emulator:
    def __init__(self, program: Program) -> None:
        recording = Recording(program)
        self.program, self.operations = program, recording.operations
        self._tape, self._constants = recording.tape, recording.constants

    def run(
        self,
        inputs: Ints,
        limit: int,
        threshold: int,
        *,
        warm: bool = False,
        state: Ints | None = None,
        record: bool = False,
        threads: int | None = None,
    ) -> Emulation:
        """Solve each row of `inputs`, from its row of `state` if given.

        With `warm`, each case but the first starts from the state that the one before left.
        """
        tape, number, threshold = self._tape, len(inputs), min(threshold, self.program.threshold.most)
        slots, width = tape.states[:, 0], len(tape.states) + len(tape.answer)
        outcome, final = np.zeros((number, 2), dtype=np.int64), np.zeros((number, width), dtype=np.int64)
        spills, counts = np.zeros((2, number, len(self.operations)), dtype=np.int64)
        lanes = 1 if warm or record or number < _FEW else LANES
        paths: list[Ints] = []

        def solve(first: int, rows: int = 0) -> None:
            cases = np.minimum(np.arange(first, first + lanes), number - 1)
            sizes = (
                len(self._constants),
                inputs.shape[1],
                2,
                spills.shape[1],
                spills.shape[1],
                len(slots),
                rows * width,
            )
            v, codes, ended, spilt, counted, held, path = (_aligned(size, lanes) for size in sizes)
            v.T[...], codes.T[...] = (
                self._constants,
                inputs[cases],
            )
            before = (
                final[first - 1 : first, : len(slots)] if warm and first else None if state is None else state[cases]
            )
            if before is not None:
                v.T[..., slots] = before
            kernel.run(
                tape,
                v,
                codes,
                int(limit),
                int(threshold),
                before is not None,
                ended,
                spilt,
                counted,
                held,
                path,
            )
            outcome[cases], spills[cases], counts[cases] = ended.T, spilt.T, counted.T
            final[cases] = v[np.concatenate([slots, tape.answer])].T
            if rows:
                paths.append(path.reshape(rows, width))
            elif record:  # Only now is the length known; room for the step limit could take gigabytes.
                solve(first, int(outcome[first, 1]) + 1)

        workers = 1 if warm or record else min(threads or os.cpu_count() or 1, -(-number // lanes))
        if workers > 1:
            with ThreadPoolExecutor(workers) as pool:
                list(pool.map(solve, range(0, number, lanes)))
        else:
            for first in range(0, number, lanes):
                solve(first)
        codes = final[:, len(slots) :]
        x = self.program.answer.format.real(codes)
        return Emulation(x, outcome[:, 0], outcome[:, 1], codes, final[:, : len(slots)], spills, counts, paths)
