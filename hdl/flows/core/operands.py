"""The multiplexers that bring operands to units and lanes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from amaranth import Cat, Const, Shape, Value

from optigate.hdl.flows.schedule.tasks import Bounds, Operand, Slots, View
from optigate.hdl.flows.units.kernels import choose, extract, shape_for, wire

from .control import ControlStore
from .parts import Parts
from .storage import Storage


class Forward(NamedTuple):
    """A result in the cycle before it reaches its bank. Equal sources are one input of a multiplexer."""

    source: Hashable
    value: Callable[[], Value]


def viewed(value: Value, view: View) -> Value:
    """The bits of `value` that `view` takes, in their place."""
    part = extract(value, view.low, view.bits)
    if not view.shift:
        return part
    moved = Cat(Const(view.fill, view.shift), part)
    return moved.as_signed() if part.shape().signed else moved


def _bounds_of(value: Value) -> Bounds:
    if value.shape().signed:
        return -(1 << len(value) - 1), (1 << len(value) - 1) - 1
    return 0, (1 << len(value)) - 1


def _fitted(value: Value, shape: Shape) -> Value:
    if value.shape() == shape:
        return value
    bits = extract(value, 0, shape.width)
    return bits.as_signed() if shape.signed else bits


class Operands:
    """Finds each operand where it is in its cycle.

    `wires` has the slots that come from outside the datapath, and `forwards` those that are not yet in their bank,
    by slot and address.
    """

    def __init__(
        self, parts: Parts, control: ControlStore, storage: Storage, slots: Slots, wires: Mapping[int, Value]
    ) -> None:
        self.forwards: dict[tuple[int, int], Forward] = {}
        self._parts = parts
        self._control = control
        self._storage = storage
        self._slots = slots
        self._wires = wires
        self._multiplexers: dict[Hashable, Value] = {}

    def source(self, operand: View, time: int) -> Hashable:
        """What tells apart the inputs of a multiplexer."""
        if forward := self.forwards.get((operand.slot, time)):
            return forward.source, *operand[1:]
        if operand.slot in self._wires:
            return operand
        bank, row = self._storage.places[operand.slot]
        return bank, row if bank.flat else 0, *operand[1:]

    def _fetch(self, operand: View, time: int, rows: Mapping[int, int]) -> Value:
        if forward := self.forwards.get((operand.slot, time)):
            return viewed(forward.value(), operand)
        if operand.slot in self._wires:
            return viewed(self._wires[operand.slot], operand)
        bank, row = self._storage.places[operand.slot]
        return viewed(self._storage.store(bank).read(row, rows), operand)

    def _memory_rows(self, views: Mapping[int, View]) -> dict[int, int]:
        """The row that is read at each address. All the memories behind one multiplexer share this field."""
        rows = {}
        for time, view in views.items():
            if view.slot in self._storage.places:
                bank, row = self._storage.places[view.slot]
                if len(bank.slots) > 1 and not bank.flat:
                    rows[time] = row
        return rows

    def port(
        self,
        name: str,
        reads: Mapping[int, Operand],
        buses: Mapping[int, Value] | None = None,
        *,
        weights: bool = False,
    ) -> Value:
        """A signal that carries each of `reads` and `buses` at its address. Equal ones are built once.

        Its constants may be the `weights` of a product.
        """
        buses = buses or {}
        key = tuple(reads.items()), tuple((time, id(bus)) for time, bus in buses.items())
        if key not in self._multiplexers:
            self._multiplexers[key] = self._multiplexer(name, reads, buses, weights)
        return self._multiplexers[key]

    def _multiplexer(self, name: str, reads: Mapping[int, Operand], buses: Mapping[int, Value], weights: bool) -> Value:
        views = {time: operand for time, operand in reads.items() if isinstance(operand, View)}
        constants = {time: operand for time, operand in reads.items() if isinstance(operand, int)}
        rows = self._memory_rows(views)
        inputs: dict[Hashable, Value] = {}
        sources: dict[int, Hashable] = {}
        for time, view in views.items():
            sources[time] = self.source(view, time)
            if sources[time] not in inputs:
                inputs[sources[time]] = self._fetch(view, time, rows)
        for time, bus in buses.items():
            sources[time] = id(bus)
            inputs[id(bus)] = bus
        if constants:
            sources |= dict.fromkeys(constants)
            meaning = f"the coefficient for {name}"
            inputs[None] = self._control.field(constants, f"{name} constant", meaning, coefficient=weights)
        bounds = [*map(self._slots.bounds, set(reads.values())), *map(_bounds_of, buses.values())]
        shape = shape_for(min(low for low, _ in bounds), max(high for _, high in bounds))
        options = list(inputs.values())
        if len(options) == 1:
            return options[0] if isinstance(options[0], Const) else _fitted(options[0], shape)
        numbers = {source: number for number, source in enumerate(inputs)}
        selected = {time: numbers[source] for time, source in sources.items()}
        select = self._control.field(selected, f"{name} select", f"which of {len(options)} sources feeds {name}")
        return wire(self._parts.m, choose(select, options), shape, self._parts.names.new(f"to_{name}"))
