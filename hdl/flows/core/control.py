"""The control store: one memory that gives every select, address, enable and coefficient for each cycle."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from amaranth import Cat, Const, Module, Shape, Signal, Value
from amaranth.lib.memory import Memory
from numpy.typing import NDArray

from optigate.hdl.block import Block, register
from optigate.hdl.flows.units.kernels import shape_for
from optigate.hdl.names import Names
from optigate.hdl.verilog import BLANK, comment, row_comments

_Bits = NDArray[np.uint8]

_MOST_BITS = 1 << 22  # Of one memory: Yosys needs some hundred bytes for each bit that it reads.
_MOST_WIDTH = 9216  # Of one memory, well within the vectors that every Verilog tool takes.
BLOCK_WORDS, BLOCK_WIDTH = 512, 36  # A block RAM at its widest. Each halving of the width doubles the words.
_LISTED_CYCLES = 8  # That the comment on an enable names.
_DESCRIPTION = """\
The control store: every select, address, enable and coefficient, for each cycle of the schedule.

The outputs are the fields of the control word. A word is in force two cycles after its address. Bits that are equal \
in every word are stored once, so fields share them. The comment on a word lists the work that starts in its cycle. \
In a long schedule, a word only points to the lanes' coefficients, so that those which repeat are stored once."""


@dataclass(eq=False)
class _Column:
    """One stored bit, for each word. An enable obeys reset. A coefficient may go in a table of its own."""

    bits: _Bits
    enable: bool
    coefficient: bool


class ControlStore:
    """Gathers the fields of the control word, and then builds its `block`.

    `cycles` names each word's cycle, and `contents` says what happens in it.
    """

    def __init__(self, parent: Module, cycles: Sequence[str], contents: Sequence[str]) -> None:
        self.block = Block(parent, "control_store", _DESCRIPTION)
        self._cycles = cycles
        self._contents = contents
        self._length = len(cycles)
        self._names = Names()
        self._columns: dict[tuple[bool, bool, bytes], _Column] = {}
        self._fields: dict[tuple[int, ...], Value] = {}
        self._pulses: dict[_Column, Value] = {}
        self._outputs: list[tuple[Signal, list[_Column | Const]]] = []

    def _column(self, bits: _Bits, *, enable: bool = False, coefficient: bool = False) -> _Column | Const:
        if bits.all() or not bits.any():
            return Const(int(bits[0]), 1)
        key = enable, coefficient, np.packbits(bits).tobytes()
        return self._columns.setdefault(key, _Column(bits, enable, coefficient))

    def _output(self, name: str, meaning: str, shape: Shape, columns: list[_Column | Const]) -> Signal:
        port = self._names.new(name)
        signal = self.block.give(port, Signal(shape, name=port, attrs=comment(meaning)))
        self._outputs.append((signal, columns))
        return signal

    def field(self, values: Mapping[int, int], name: str, meaning: str, *, coefficient: bool = False) -> Value:
        """A signal with `values` at their addresses, and anything at the others. Equal fields are one."""
        times = sorted(values)
        listed = [values[time] for time in times]
        shape = shape_for(min(listed), max(listed))
        if len(set(listed)) == 1:
            return Const(listed[0], shape)
        if (key := (*times, *listed)) not in self._fields:
            next_given = np.minimum(np.searchsorted(times, np.arange(self._length)), len(times) - 1)
            codes = np.array(listed, dtype=np.int64 if shape.width < 63 else object)
            planes = [(codes >> bit & 1).astype(np.uint8)[next_given] for bit in range(shape.width)]
            tabled = coefficient and self._length > BLOCK_WORDS
            columns = [self._column(plane, coefficient=tabled) for plane in planes]
            self._fields[key] = self._output(name, meaning, shape, columns)
        return self._fields[key]

    def pulse(self, times: Iterable[int]) -> Value:
        """An enable that is high at those addresses only. It is named after the first."""
        listed = sorted(times)
        bits = np.zeros(self._length, dtype=np.uint8)
        bits[listed] = 1
        column = self._column(bits, enable=True)
        if not isinstance(column, _Column):
            return column
        if column not in self._pulses:
            cycles = [self._cycles[time] for time in listed]
            name = f"at {cycles[0]}" if len(cycles) == 1 else f"from {cycles[0]}"
            more = f" and {len(cycles) - _LISTED_CYCLES} more" * (len(cycles) > _LISTED_CYCLES)
            meaning = f"an enable, high in {', '.join(cycles[:_LISTED_CYCLES])}{more}"
            self._pulses[column] = self._output(name, meaning, Shape(1), [column])
        return self._pulses[column]

    def connect(self, counter: Value) -> None:
        """Build the memory, once every field has been asked for."""
        address = self.block.take("address", counter)
        m = self.block.m
        columns = list(self._columns.values())
        enables = [column for column in columns if column.enable]
        fields = [column for column in columns if not (column.enable or column.coefficient)]
        coefficients = [column for column in columns if column.coefficient]
        table, index = _distinct_rows([column.bits for column in coefficients])
        notes = [
            f"{cycle}: {work}" if work else cycle for cycle, work in zip(self._cycles, self._contents, strict=True)
        ]
        word = self._read("microcode", [*(column.bits for column in enables + fields), *index], address, notes)
        ends = len(enables), len(enables) + len(fields)
        in_force = Cat(
            register(m, self._names.new("enables"), word[: ends[0]], reset_less=False),
            register(m, self._names.new("fields"), word[ends[0] : ends[1]], attrs=BLANK),
            self._read("coefficients", table, word[ends[1] :]),
        )
        stored = dict(zip(enables + fields + coefficients, in_force, strict=True))
        for signal, bits in self._outputs:
            self.block.m.d.comb += signal.eq(Cat(stored[bit] if isinstance(bit, _Column) else bit for bit in bits))

    def _read(self, name: str, columns: Sequence[_Bits], address: Value, notes: Sequence[str] = ()) -> Value:
        """A memory with those columns: its word, a cycle after the `address`."""
        m = self.block.m
        depth = len(columns[0]) if columns else 1
        width = min(max(_MOST_BITS // depth // BLOCK_WIDTH, 1) * BLOCK_WIDTH, _MOST_WIDTH)
        parts = []
        for first in range(0, len(columns), width):
            part = columns[first : first + width]
            packed = np.packbits(np.stack(part, axis=1), axis=1, bitorder="little")
            words = [int.from_bytes(row.tobytes(), "little") for row in packed]
            rom = Memory(shape=len(part), depth=depth, init=words, attrs=row_comments(notes) if notes else None)
            m.submodules[self._names.new(name)] = rom
            fetch = rom.read_port()
            m.d.comb += fetch.addr.eq(address)
            parts.append(fetch.data)
        return Cat(parts)


def _distinct_rows(columns: Sequence[_Bits]) -> tuple[list[_Bits], list[_Bits]]:
    """The columns without repeated rows, and the bits of each row's place among those that are left."""
    if not columns:
        return [], []
    table, places = np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)
    return list(table.T), [(places.ravel() >> bit & 1).astype(np.uint8) for bit in range((len(table) - 1).bit_length())]
