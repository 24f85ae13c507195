"""The scheduled tasks as hardware: units, lanes and banks, all driven by the control store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from amaranth import Const, Signal, Value

from optigate.hdl.block import Block, register
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Alarm, Unit, View
from optigate.hdl.flows.units.kernels import COPY, UnitOutput, shape_for, wire
from optigate.reference.flows.simulate.step import Phase

from .control import ControlStore
from .cycles import kind_of
from .lanes import Lanes, Result
from .operands import Forward, Operands
from .parts import Parts, take_operands
from .storage import Storage, writes_directly


@dataclass(frozen=True, kw_only=True)
class Datapath:
    """What the rest of the core needs of the datapath.

    Attributes:
        answer: The entries of the output ports.
        flags: Each unit's flag register, by meaning and phase. A flag tells of its unit's latest run.
        late_flags: The overflows in the tail of the last whole step.
        probes: Where a bench finds each slot of the states.
    """

    answer: list[Value]
    flags: dict[tuple[Alarm, Phase], list[Value]]
    late_flags: list[Value]
    probes: dict[int, tuple[str, int | None]]


def build_datapath(
    schedule: Schedule, parts: Parts, control: ControlStore, wires: Mapping[int, Value], *, cold: Value, begun: Value
) -> Datapath:
    """Add the hardware of all tasks to `parts`, and their fields to `control`.

    `wires` gives the slots that come from outside, and `cold` lets the set-up write the states. Until `begun` there
    is no step before, whose tail could write them.
    """
    mapping = schedule.mapping
    storage = Storage(parts, control, mapping.slots, schedule.tasks)
    operands = Operands(parts, control, storage, mapping.slots, wires)
    lanes = Lanes(schedule, parts, control, operands)
    units = _Units(schedule, parts, control, storage, operands, cold=cold, begun=begun)
    listed = [task for task in schedule.tasks if isinstance(task, Unit)]

    results = [*lanes.results(), *(units.result_of(unit) for unit in listed if unit.forwards)]
    for result in results:
        operands.forwards |= {(result.bank.slots[row], time): result.forward for time, row in result.rows.items()}
    lanes.feed()
    for unit in listed:
        units.build(unit)
    answer = [operands.port("answer", {0: entry}) for entry in mapping.answer]
    for result in results:
        if result.bank in storage.stores:
            storage.stores[result.bank].load(control.pulse(result.rows), result.forward.value(), result.rows)
    storage.connect()

    states = [bank for banks in mapping.states.values() for bank in banks]
    return Datapath(
        answer=answer,
        flags=units.flags,
        late_flags=units.late_flags,
        probes={slot: storage.stores[bank].probe(row) for bank in states for row, slot in enumerate(bank.slots)},
    )


class _Units:
    """Builds units, and gathers their flags."""

    def __init__(
        self,
        schedule: Schedule,
        parts: Parts,
        control: ControlStore,
        storage: Storage,
        operands: Operands,
        *,
        cold: Value,
        begun: Value,
    ) -> None:
        self.flags: dict[tuple[Alarm, Phase], list[Value]] = defaultdict(list)
        self.late_flags: list[Value] = []
        self._schedule = schedule
        self._parts = parts
        self._control = control
        self._storage = storage
        self._operands = operands
        self._cold = cold
        self._begun = begun
        self._outputs: dict[Unit, Signal] = {}

    def result_of(self, unit: Unit) -> Result:
        """A folded unit's output register. What is read from it in the next cycle needs no memory."""
        if unit.bank is None:
            raise ValueError(f"the unit {unit.name} has no result")
        shape = shape_for(*self._schedule.mapping.slots.hull([View(slot) for slot in unit.bank.slots]))
        name = self._parts.names.new(f"{self._parts.label(unit.bank)}_newest")
        output = self._outputs[unit] = Signal(shape, name=name, reset_less=True)
        return Result(unit.bank, Forward(unit, lambda: output), self._rows_at(unit, unit.latency))

    def _rows_at(self, unit: Unit, delay: int) -> dict[int, int]:
        """The address that is in force `delay` cycles after each row is read, with that row."""
        return {self._schedule.address(unit.phase, time + delay): row for row, time in enumerate(unit.times)}

    def _in_tail(self, unit: Unit, row: int) -> bool:
        """Whether a row ends during the next step."""
        return unit.phase == Phase.UPDATE and unit.times[row] + unit.latency > self._schedule.cycles_per_step

    def build(self, unit: Unit) -> None:
        label = self._parts.label(unit.bank or unit)
        reads = self._rows_at(unit, 0)
        operands = [
            self._operands.port(f"{label}_{port}", dict(zip(reads, column, strict=True)))
            for port, column in zip(unit.kernel.ports, zip(*unit.rows, strict=True), strict=False)
        ]
        ends = self._rows_at(unit, unit.latency - 1)
        if unit.bank and not unit.forwards and not writes_directly(unit):
            self._storage.store(unit.bank).load(self._control.pulse(ends) & self._cold, operands[0], ends)
            return
        if unit.bank and not unit.forwards:
            store = self._storage.store(unit.bank)
            block = store.block
            value, flag = self._logic(block, unit, operands)
            store.write_from_inside(self._write_enable(unit, ends), value, ends)
        else:
            _, block = self._parts.block(f"{kind_of(unit)}_{label}", kind_of(unit), unit.kernel.describe(), unit)
            value, flag = self._logic(block, unit, operands)
            if unit.forwards:
                block.m.d.sync += block.give("q", self._outputs[unit]).eq(value)
        if flag is not None:
            self._flag(block, unit, label, flag, ends)

    def _logic(self, block: Block, unit: Unit, operands: list[Value]) -> UnitOutput:
        if unit.kernel is COPY:
            return UnitOutput(block.take("a", operands[0]))
        taken = take_operands(block, unit.kernel, operands)
        if unit.staged:
            block.description += " It serves several entries in turn, so its operands pass a register first."
            taken = [
                port if isinstance(outside, Const) else register(block.m, f"{port.name}_held", port)
                for port, outside in zip(taken, operands, strict=True)
            ]
        return unit.kernel.build(block.m, taken)

    def _write_enable(self, unit: Unit, ends: Mapping[int, int]) -> Value:
        enable = self._control.pulse(ends)
        early = [time for time, row in ends.items() if not self._in_tail(unit, row)]
        if unit.commits and len(early) < len(ends):
            return enable & (self._begun | self._control.pulse(early))
        return enable

    def _flag(self, block: Block, unit: Unit, label: str, flag: Value, ends: Mapping[int, int]) -> None:
        """The flag of a unit's latest run: that of any of its rows."""
        m = block.m
        late = self._in_tail(unit, -1)
        name = self._parts.names.new(f"{label}_flag")
        held = Signal(name="flag_so_far" if late else name, reset_less=True)
        if len(ends) > 1:
            continuing = {time: int(row > 0) for time, row in ends.items()}
            field = self._control.field(continuing, f"{label} continues", "a row is not its unit's first")
            flag = wire(m, flag | (held & block.take("continues", field)), name="any_row")
        with m.If(block.take("check", self._control.pulse(ends))):
            m.d.sync += held.eq(flag)
        if late:  # The unit may have begun the next step by the time that the flag is read.
            last_row = block.take("last_row", self._control.pulse([list(ends)[-1]]))
            self.late_flags.append(block.give("flag", register(m, name, flag, last_row)))
        else:
            self.flags[unit.alarm, unit.phase].append(block.give("flag", held))
