"""Banks as hardware, and the multiplexers that bring operands to units."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory

from optigate.hdl.names import Names
from optigate.hdl.schedule.tasks import Bank, Operand, Slots, View
from optigate.hdl.units.kernels import extract, shape_for, wire

from .control import ControlStore


def choose(select: Value, options: Sequence[Value]) -> Value:
    """A balanced multiplexer; a `select` past the options gives any of them."""
    for bit in range((len(options) - 1).bit_length()):
        pairs = [options[i : i + 2] for i in range(0, len(options), 2)]
        options = [Mux(select[bit], pair[1], pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
    return options[0]


def viewed(value: Value, view: View) -> Value:
    part = extract(value, view.low, view.bits)
    moved = Cat(Const(view.fill, view.shift), part)
    return part if not view.shift else moved.as_signed() if part.shape().signed else moved


@dataclass(eq=False)
class Store:
    """A bank's registers or memory, and what writes it: (enable, value, row by cycle)."""

    bank: Bank
    name: str
    registers: list[Signal]
    memory: Memory | None
    writes: list[tuple[Value, Value, dict[int, int]]] = field(default_factory=list)
    ports: dict[int, Value] = field(default_factory=dict)


class Storage:
    """A bank is built when it is first needed, so a sum that is only ever forwarded has none."""

    def __init__(self, m: Module, names: Names, control: ControlStore, slots: Slots, banks: Sequence[Bank]) -> None:
        self._m, self._names, self._control, self._slots = m, names, control, slots
        self._places = {slot: (bank, row) for bank in banks for row, slot in enumerate(bank.slots)}
        self.stores: dict[Bank, Store] = {}
        self.wires: dict[int, Value] = {}
        self.forwards: dict[tuple[int, int], tuple[Hashable, Callable[[], Value]]] = {}
        self._ports: dict[Hashable, Value] = {}

    def store(self, bank: Bank) -> Store:
        if bank not in self.stores:
            name, shape = (
                self._names.new(bank.name),
                shape_for(*self._slots.hull([View(s) for s in bank.slots])),
            )
            registers, memory = [], None
            if len(bank.slots) > 1 and not bank.flat:
                self._m.submodules[name] = memory = Memory(shape=shape, depth=len(bank.slots), init=[])
            else:
                titles = [name, *(self._names.new(bank.name) for _ in bank.slots[1:])]
                attrs = {"keep": 1} if bank.state else {}
                registers = [Signal(shape, name=title, reset_less=True, attrs=attrs) for title in titles]
            self.stores[bank] = Store(bank, name, registers, memory)
        return self.stores[bank]

    def source(self, operand: View, time: int) -> Hashable:
        """What tells apart the inputs of a multiplexer."""
        if forward := self.forwards.get((operand.slot, time)):
            return forward[0], *operand[1:]
        if operand.slot in self.wires:
            return operand
        bank, row = self._places[operand.slot]
        return bank, row * bank.flat, *operand[1:]

    def _fetch(self, operand: View, time: int, rows: Mapping[int, int]) -> Value:
        if forward := self.forwards.get((operand.slot, time)):
            value = forward[1]()
        elif operand.slot in self.wires:
            value = self.wires[operand.slot]
        else:
            bank, row = self._places[operand.slot]
            store = self.store(bank)
            value = store.registers[row] if store.memory is None else self._read_port(store, self._control.field(rows))
        return viewed(value, operand)

    def _read_port(self, store: Store, address: Value) -> Value:
        key = -1 - address.value if isinstance(address, Const) else id(address)
        if key not in store.ports and store.memory is not None:
            port = store.memory.read_port(domain="comb")
            self._m.d.comb += port.addr.eq(address)
            store.ports[key] = port.data
        return store.ports[key]

    def port(self, reads: Mapping[int, Operand], extra: Mapping[int, Signal] | None = None) -> Value:
        """A signal that carries each operand in its cycle, and each `extra` signal in its own."""
        extra = extra or {}
        key = tuple(reads.items()), tuple((time, id(signal)) for time, signal in extra.items())
        if key in self._ports:
            return self._ports[key]
        views = {time: operand for time, operand in reads.items() if isinstance(operand, View)}
        constants = {time: operand for time, operand in reads.items() if isinstance(operand, int)}
        places = {time: self._places.get(view.slot) for time, view in views.items()}
        rows = {
            time: place[1] for time, place in places.items() if place and len(place[0].slots) > 1 and not place[0].flat
        }
        options: dict[Hashable, tuple[int, Value]] = {}
        select = {}
        for time, view in views.items():
            if (source := self.source(view, time)) not in options:
                options[source] = len(options), self._fetch(view, time, rows)
            select[time] = options[source][0]
        for time, signal in extra.items():
            select[time] = options.setdefault(id(signal), (len(options), signal))[0]
        if constants:
            select |= dict.fromkeys(constants, len(options))
            options[None] = len(options), self._control.field(constants)
        bounds = [
            *map(self._slots.bounds, set(reads.values())),
            *(_span(signal) for signal in extra.values()),
        ]
        shape = shape_for(min(low for low, _ in bounds), max(high for _, high in bounds))
        value = choose(self._control.field(select), [option for _, option in options.values()])
        plain = isinstance(value, Const) or (value.shape() == shape and len(options) == 1)
        self._ports[key] = value if plain else wire(self._m, value, shape)
        return self._ports[key]

    def connect(self) -> None:
        """Join each bank to its writers, once all of them are known."""
        for store in self.stores.values():
            enable, value, rows = store.writes[0]
            for other_enable, other, other_rows in store.writes[1:]:
                enable, value, rows = (
                    enable | other_enable,
                    Mux(other_enable, other, value),
                    rows | other_rows,
                )
            if store.memory is not None:
                port = store.memory.write_port()
                self._m.d.comb += [
                    port.addr.eq(self._control.field(rows)),
                    port.data.eq(value),
                    port.en.eq(enable),
                ]
            elif len(store.registers) == 1:
                self._m.d.sync += store.registers[0].eq(Mux(enable, value, store.registers[0]))
            else:
                value = wire(self._m, value)
                for time, row in rows.items():
                    self._m.d.sync += store.registers[row].eq(
                        Mux(self._control.pulse([time]), value, store.registers[row])
                    )


def _span(signal: Signal) -> tuple[int, int]:
    top = 1 << len(signal) - signal.shape().signed
    return -top * signal.shape().signed, top - 1
