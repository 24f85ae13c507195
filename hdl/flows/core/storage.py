"""Banks as hardware: a register, a few registers or a small memory, each in a block with whatever writes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from amaranth import Const, Mux, Shape, Signal, Value
from amaranth.lib.memory import Memory

from optigate.hdl.flows.schedule.tasks import Bank, Products, Slots, Task, Unit, View
from optigate.hdl.flows.units.kernels import COPY, Adder, Projection, shape_for, wire

from .control import ControlStore
from .parts import Parts

_MEMORY = "rows"


@dataclass(frozen=True)
class _Write:
    """Signals inside a store's block, and the row that is written at each address of the control store."""

    enable: Value
    value: Value
    rows: Mapping[int, int]


def writes_directly(task: Task) -> bool:
    """Whether a task is a unit whose logic lies in the block of its bank. A state's start is only another input."""
    return isinstance(task, Unit) and task.bank is not None and not task.forwards and not _starts(task)


def _starts(unit: Unit) -> bool:
    return unit.commits and unit.name.endswith(".start")


def _kind_and_description(bank: Bank, writer: Task) -> tuple[str, str]:
    """A block is named after the logic in it, or else after its storage."""
    kernel = writer.kernel if isinstance(writer, Unit) and writes_directly(writer) else COPY
    logic = "" if kernel is COPY else f"{kernel.describe()} "
    if bank.state:
        kind = "integrator" if isinstance(kernel, Adder | Projection) and kernel is not COPY else "state_register"
        return kind, f"Holds a state from step to step. {logic}A cold start loads it with `load_data`."
    if kernel is not COPY:
        return kernel.kind, f"{logic}The result is in a register the cycle after `write`."
    if len(bank.slots) == 1:
        return "register", "Holds one entry of a node."
    return "register_file", "Holds several entries of a node, which are written one at a time."


class Store:
    """The hardware of one bank, in the instance called `instance`."""

    def __init__(self, bank: Bank, writer: Task, shape: Shape, parts: Parts, control: ControlStore) -> None:
        self._control = control
        self._label = label = parts.label(bank)
        kind, description = _kind_and_description(bank, writer)
        self.instance, self.block = parts.block(f"{kind}_{label.removeprefix('state_')}", kind, description, writer)
        self._names = parts.names
        self._writes: list[_Write] = []
        self._read_ports: dict[int, Value] = {}
        self._memory: Memory | None = None
        self._registers: list[Signal] = []
        if len(bank.slots) > 1 and not bank.flat:
            self._memory = self.block.m.submodules[_MEMORY] = Memory(shape=shape, depth=len(bank.slots), init=[])
            return
        attrs = {"keep": 1} if bank.state else {}  # The bench also reads a state in a synthesised netlist.
        for row in range(len(bank.slots)):
            suffix = f"_{row}" if len(bank.slots) > 1 else ""
            held = Signal(shape, name=self._names.new(label + suffix), reset_less=True, attrs=attrs)
            self._registers.append(self.block.give(f"q{suffix}", held))

    def probe(self, row: int) -> tuple[str, int | None]:
        """Where a bench finds a row: the path of a signal, and the row if that is a memory."""
        if self._memory is None:
            return self._registers[row].name, None
        return f"{self.instance}.{_MEMORY}", row

    def read(self, row: int, rows: Mapping[int, int]) -> Value:
        """The register of `row`, or else a read port that gives `rows` at their addresses of the control store."""
        if self._memory is None:
            return self._registers[row]
        address = self._control.field(rows, f"{self._label} read row", f"the row that is read from {self._label}")
        key = -1 - address.value if isinstance(address, Const) else id(address)
        if key not in self._read_ports:
            number = len(self._read_ports)
            reader = self._memory.read_port(domain="comb")
            data = Signal(reader.data.shape(), name=self._names.new(f"{self._label}_read"))
            self.block.m.d.comb += [reader.addr.eq(self.block.take(f"row_{number}", address)), data.eq(reader.data)]
            self._read_ports[key] = self.block.give(f"q_{number}", data)
        return self._read_ports[key]

    def write_from_inside(self, enable: Value, value: Value, rows: Mapping[int, int]) -> None:
        """Write a value that is computed in the store's block."""
        self._writes.append(_Write(self.block.take("write", enable), value, rows))

    def load(self, enable: Value, value: Value, rows: Mapping[int, int]) -> None:
        """Write a value from outside. Of two writes in one cycle, the later one here wins."""
        port = f"load_{len(self._writes)}" if hasattr(self.block, "load") else "load"
        self._writes.append(_Write(self.block.take(port, enable), self.block.take(f"{port}_data", value), rows))

    def connect(self) -> None:
        """Join the storage to its writers, once all of them are known."""
        m = self.block.m
        if len(self._registers) == 1:
            for write in self._writes:
                with m.If(write.enable):
                    m.d.sync += self._registers[0].eq(write.value)
            return
        write = _merged(self._writes)
        if self._memory is None:
            value = wire(m, write.value, name="d")
            for time, row in write.rows.items():
                with m.If(self.block.take(f"write_{row}", self._control.pulse([time]))):
                    m.d.sync += self._registers[row].eq(value)
            return
        address = self._control.field(write.rows, f"{self._label} write row", f"the row of {self._label} to write")
        writer = self._memory.write_port()
        m.d.comb += [
            writer.addr.eq(self.block.take("write_row", address)),
            writer.data.eq(write.value),
            writer.en.eq(write.enable),
        ]


def _merged(writes: Sequence[_Write]) -> _Write:
    merged = writes[0]
    for write in writes[1:]:
        value = Mux(write.enable, write.value, merged.value)
        merged = _Write(merged.enable | write.enable, value, {**merged.rows, **write.rows})
    return merged


class Storage:
    """All the banks. One is built when it is first needed, so a sum that is only ever forwarded has none."""

    def __init__(self, parts: Parts, control: ControlStore, slots: Slots, tasks: Sequence[Task]) -> None:
        self.stores: dict[Bank, Store] = {}
        self._parts = parts
        self._control = control
        self._slots = slots
        self._writers: dict[Bank, Task] = {}
        for task in tasks:
            if isinstance(task, Products):
                self._writers |= dict.fromkeys(task.drains or task.banks, task)
            elif task.bank and not _starts(task):
                self._writers[task.bank] = task
        self.places = {slot: (bank, row) for bank in self._writers for row, slot in enumerate(bank.slots)}

    def store(self, bank: Bank) -> Store:
        if bank not in self.stores:
            shape = shape_for(*self._slots.hull([View(slot) for slot in bank.slots]))
            self.stores[bank] = Store(bank, self._writers[bank], shape, self._parts, self._control)
        return self.stores[bank]

    def connect(self) -> None:
        for store in self.stores.values():
            store.connect()
