"""The control store: one memory that gives every select, address, enable and coefficient for each cycle."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from amaranth import Cat, Const, Module, Signal, Value
from amaranth.lib.memory import Memory
from numpy.typing import NDArray

from optigate.hdl.names import Names
from optigate.hdl.units.kernels import shape_for

SPREAD = {"keep": 1, "optigate_copy": 1}
"""For a register that repeats another to cut its fan-out, so that synthesis must not merge the two."""
BLANK = {"optigate_blank": 1}
"""For a register without a power-up value, which synthesis may then move into a block memory's address port."""
_MOST_BITS = 1 << 22  # Of one memory: Amaranth takes 130 bytes a bit to write it out.
_BLOCK_WIDTH = 36


class ControlStore:
    """A word is in force two cycles after the program counter held its address. Equal bit columns are stored once."""

    def __init__(self, m: Module, names: Names, length: int) -> None:
        self._m, self._names, self._length = m, names, length
        self._columns: dict[bytes, tuple[Signal, NDArray[np.uint8]]] = {}
        self._fields: dict[tuple[int, ...], Value] = {}

    def _bit(self, column: NDArray[np.uint8], *, enable: bool = False) -> Value:
        if column.all() or not column.any():
            return Const(int(column[0]), 1)
        if (key := bytes([enable]) + np.packbits(column).tobytes()) not in self._columns:
            self._columns[key] = (
                Signal(
                    name=self._names.new("enable" if enable else "select"),
                    reset_less=not enable,
                    attrs={} if enable else BLANK,
                ),
                column,
            )
        return self._columns[key][0]

    def field(self, values: Mapping[int, int]) -> Value:
        """A signal with `values` in their cycles, and anything in the others."""
        times = sorted(values)
        listed = [values[time] for time in times]
        shape = shape_for(min(listed), max(listed))
        if len(set(listed)) == 1:
            return Const(listed[0], shape)
        if (key := (*times, *listed)) not in self._fields:
            held = np.minimum(np.searchsorted(times, np.arange(self._length)), len(times) - 1)
            codes = np.array(listed, dtype=np.int64 if shape.width < 63 else object)
            bits = Cat(self._bit((codes >> bit & 1).astype(np.uint8)[held]) for bit in range(shape.width))
            self._fields[key] = bits.as_signed() if shape.signed else bits
        return self._fields[key]

    def pulse(self, times: Iterable[int]) -> Value:
        """High in those cycles only."""
        column = np.zeros(self._length, dtype=np.uint8)
        column[list(times)] = 1
        return self._bit(column, enable=True)

    def connect(self, counter: Value) -> None:
        """Build the memory, once every field has been asked for."""
        signals, columns = zip(*self._columns.values(), strict=True)
        width = max(_MOST_BITS // self._length // _BLOCK_WIDTH, 1) * _BLOCK_WIDTH
        for first in range(0, len(signals), width):
            part = signals[first : first + width]
            packed = np.packbits(np.stack(columns[first : first + width], axis=1), axis=1, bitorder="little")
            words = [int.from_bytes(row.tobytes(), "little") for row in packed]
            rom = Memory(shape=len(part), depth=self._length, init=words)
            self._m.submodules[self._names.new("microcode")] = rom
            port = rom.read_port()
            self._m.d.comb += port.addr.eq(counter)
            self._m.d.sync += [signal.eq(port.data[bit]) for bit, signal in enumerate(part)]
