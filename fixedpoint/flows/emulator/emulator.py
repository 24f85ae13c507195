"""The bit-exact emulator."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

import numpy as np

from optigate.fixedpoint.flows.program import Operation, Program
from optigate.fixedpoint.format import Format
from optigate.problem.model import Cases, count
from optigate.support.arrays import Ints
from optigate.support.runs import Runs, Status

from . import kernel
from .simd import LANES
from .tape import Recording, record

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


class _Input(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def format(self) -> Format: ...


class _Core(Protocol):
    """A program of either kind, or a core's interface."""

    @property
    def inputs(self) -> Sequence[_Input]: ...


def encode(core: _Core, cases: Cases) -> Ints:
    """The codes on the core's inputs, one row per case."""
    columns = [port.format.quantise(cases[port.name]) for port in core.inputs]
    return np.hstack([np.zeros((count(cases), 0), dtype=np.int64), *columns])


def _aligned(rows: int, lanes: int) -> Ints:
    """Zeros whose rows start on cache lines, which doubles the speed of wide loads."""
    if lanes == 1:
        return np.zeros(rows, dtype=np.int64)
    spare = np.zeros(rows * lanes + 8, dtype=np.int64)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * lanes].reshape(rows, lanes)


@dataclass(frozen=True, eq=False)
class _Block:
    """The kernel's arrays after one call, with a row for each lane. `path` is flat, and only for a single lane."""

    outcome: Ints
    final: Ints
    spills: Ints
    counts: Ints
    path: Ints


class Emulator:
    """Executes a `Program` as its core does, bit for bit."""

    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def _recording(self) -> Recording:
        return record(self.program)

    @property
    def operations(self) -> list[Operation]:
        """The operation behind each column of `spills` and `saturations`."""
        return self._recording.operations

    def _block(self, inputs: Ints, limit: int, threshold: int, before: Ints | None, path_rows: int = 0) -> _Block:
        """Solve one case, or `LANES` of them, from the states `before` or else cold."""
        tape = self._recording.tape
        constants = self._recording.constants
        lanes = len(inputs)
        states = tape.states[:, 0]
        shown = np.concatenate([states, tape.answer])
        slots = _aligned(len(constants), lanes)
        slots.T[...] = constants
        if before is not None:
            slots.T[..., states] = before
        codes = _aligned(inputs.shape[1], lanes)
        codes.T[...] = inputs
        outcome = _aligned(2, lanes)
        spills = _aligned(len(self.operations), lanes)
        counts = _aligned(len(self.operations), lanes)
        held = _aligned(len(states), lanes)
        path = _aligned(path_rows * len(shown), lanes)
        kernel.run(tape, slots, codes, limit, threshold, before is not None, outcome, spills, counts, held, path)
        return _Block(outcome.T, slots[shown].T, spills.T, counts.T, path)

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
        warm = warm and not self.program.always_cold
        number = len(inputs)
        limit = int(limit)
        threshold = int(min(threshold, self.program.threshold.most))
        states = len(self._recording.tape.states)
        width = states + len(self.program.answer.slots)
        outcome = np.zeros((number, 2), dtype=np.int64)
        final = np.zeros((number, width), dtype=np.int64)
        spills, counts = np.zeros((2, number, len(self.operations)), dtype=np.int64)
        lanes = 1 if warm or record or number < _FEW else LANES
        paths: list[Ints] = []

        def solve(first: int) -> None:
            cases = np.minimum(np.arange(first, first + lanes), number - 1)
            before = None if state is None else state[cases]
            if warm and first:
                recovering = self.program.recovers and outcome[first - 1, 0] >= Status.OVERFLOW
                before = None if recovering else final[cases - 1, :states]
            block = self._block(inputs[cases], limit, threshold, before)
            outcome[cases] = block.outcome
            final[cases] = block.final
            spills[cases] = block.spills
            counts[cases] = block.counts
            if record:  # Only now is the length known; room for the step limit could take gigabytes.
                rows = int(outcome[first, 1]) + 1
                paths.append(self._block(inputs[cases], limit, threshold, before, rows).path.reshape(rows, width))

        firsts = range(0, number, lanes)
        workers = 1 if warm or record else min(threads or os.cpu_count() or 1, len(firsts))
        if workers > 1:
            with ThreadPoolExecutor(workers) as pool:
                list(pool.map(solve, firsts))
        else:
            for first in firsts:
                solve(first)
        codes = final[:, states:]
        x = self.program.answer.real(codes)
        return Emulation(x, outcome[:, 0], outcome[:, 1], codes, final[:, :states], spills, counts, paths)

    def run_after(self, before: Emulation, inputs: Ints, limit: int, threshold: int) -> Emulation:
        """Start each row of `inputs` warm, from where its row of `before` ended."""
        runs = self.run(inputs, limit, threshold, state=before.state)
        recovering = np.flatnonzero(before.status >= Status.OVERFLOW)
        if self.program.recovers and recovering.size:
            cold = self.run(inputs[recovering], limit, threshold)
            for name in (field.name for field in fields(Emulation) if field.name != "paths" and not field.kw_only):
                getattr(runs, name)[recovering] = getattr(cold, name)
        return runs
