"""The scheduled tasks as hardware: units, lanes and broadcast buses, all driven by the control store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

from amaranth import Const, Module, Mux, Signal, Value

from ..fixedpoint.format import bits_for
from ..reference.step import Phase
from .control import SPREAD, ControlStore
from .lane import Lane
from .names import Names
from .products import BUS_FAN_IN
from .schedule import Schedule
from .storage import Storage
from .tasks import Alarm, Bank, Beat, Operand, Products, Unit, View
from .units import shape_for

CROWD = 8  # With more lanes than this, each keeps its own copy of the control bits that all share,
THRONG = 32  # and with more than this also of the broadcast operand. Below it those copies only slow the router.


@dataclass
class _Plan:
    """What one lane does in each cycle."""

    a: dict[int, Operand] = field(default_factory=dict)
    b: dict[int, Operand] = field(default_factory=dict)
    buses: dict[int, int] = field(default_factory=dict)
    first: dict[int, int] = field(default_factory=dict)
    rise: dict[int, int] = field(default_factory=dict)
    results: list[tuple[Bank, int, int, Beat]] = field(default_factory=list)
    reach: int = 0


class Datapath:
    """`flags` lists each unit's flag register by meaning and phase; a flag tells of the unit's latest run.

    `wires` gives the slots that come from outside, and `cold` lets the set-up write the states.
    """

    def __init__(self, m: Module, names: Names, schedule: Schedule, wires: Mapping[int, Value], cold: Value) -> None:
        self._m, self._names, self._schedule, self._slots = m, names, schedule, schedule.mapping.slots
        self.control = ControlStore(m, names, schedule.length)
        banks = [b for t in schedule.tasks for b in (t.banks if isinstance(t, Products) else [t.bank]) if b]
        self.storage = Storage(m, names, self.control, self._slots, banks)
        self.storage.wires |= wires
        self.flags: dict[tuple[Alarm, Phase], list[Signal]] = defaultdict(list)
        self._plans: dict[int, _Plan] = defaultdict(_Plan)
        self._feeds: dict[int, tuple[dict[int, Operand], dict[int, Operand]]] = defaultdict(lambda: ({}, {}))
        for task in schedule.tasks:
            if isinstance(task, Products):
                self._plan(task)
        self._outputs = {t: self._output(t) for t in schedule.tasks if isinstance(t, Unit) and t.forwards}
        self._writes: list[tuple[Bank, Value, dict[int, int]]] = []
        lanes = [(self._lane(plan), plan) for _, plan in sorted(self._plans.items())]
        buses = {number: self._bus(*feeds) for number, feeds in self._feeds.items()}
        for lane, plan in lanes:
            self._feed(lane, plan, buses)
        for task in schedule.tasks:
            if isinstance(task, Unit):
                self._unit(task, cold)
        self.answer = [self.storage.port({0: operand}) for operand in schedule.mapping.answer]
        for lane, plan in lanes:
            self._keep_results(lane, plan)
        for bank, output, rows in self._writes:
            if bank in self.storage.stores:
                self.storage.stores[bank].writes.append((self.control.pulse(rows), output, rows))
        self.storage.connect()

    def _plan(self, task: Products) -> None:
        for row, beat in enumerate(task.beats):
            start = self._schedule.starts[task.phase] + beat.time
            for lane, bank in enumerate(task.banks[: len(beat.a[0])]):
                plan, reach = self._plans[task.first_lane + lane], 0
                plan.results.append((bank, row, start + beat.latency, beat))
                for i, level in enumerate(beat.levels):
                    a, b = beat.a[i][lane], beat.b[i][lane]
                    plan.b[start + i] = b
                    if b != 0:  # Beside a zero, the other operand may be anything.
                        reach += max(map(abs, self._slots.bounds(a))) * max(map(abs, self._slots.bounds(b)))
                        if task.bus_depth:
                            plan.buses[start + i] = beat.bus
                            self._feeds[beat.bus][task.bus_depth - 1][start + i - task.bus_depth] = a
                        else:
                            plan.a[start + i] = a
                    if len(beat.levels) > 1:
                        plan.first[start + i + 1] = int(i == 0)
                        plan.rise[start + i + 1] = int(i > 0 and level > beat.levels[i - 1])
                plan.reach = max(plan.reach, reach)

    def _lane(self, plan: _Plan) -> Lane:
        limb, limbs = self._schedule.budget.bits - 1, max(beat.levels[-1] for *_, beat in plan.results)
        bits = max(bits_for(-plan.reach, plan.reach), limb + 1 if limbs else 1)
        lane = Lane(self._m, self._names, product_bits=min(bits, 2 * limb + 2), sum_bits=bits, limb=limb, limbs=limbs)
        for bank, row, time, beat in plan.results:
            key = id(lane), len(beat.levels) > 1, beat.levels[-1]
            self.storage.forwards[bank.slots[row], time] = key, partial(_result, lane, beat)
        return lane

    def _output(self, unit: Unit) -> Signal:
        """A folded unit's result register. What is read from it in the next cycle needs no memory."""
        slots = unit.bank.slots if unit.bank else []
        shape = shape_for(*self._slots.hull([View(slot) for slot in slots]))
        output = Signal(shape, name=self._names.new(f"{unit.name}_out"), reset_less=True)
        for slot, time in zip(slots, unit.times, strict=True):
            self.storage.forwards[slot, self._schedule.starts[unit.phase] + time + unit.latency] = (
                unit,
                lambda: output,
            )
        return output

    def _register(self, name: str, value: Value) -> Signal:
        held = Signal(value.shape(), name=self._names.new(name), reset_less=True)
        self._m.d.sync += held.eq(value)
        return held

    def _bus(self, direct: dict[int, Operand], staged: dict[int, Operand]) -> Signal:
        """A few operands reach the bus register directly, and the rest through a register per group."""
        numbers: dict[Hashable, int] = {}
        groups: dict[int, dict[int, Operand]] = defaultdict(dict)
        for time, operand in staged.items():
            source = self.storage.source(operand, time) if isinstance(operand, View) else None
            groups[numbers.setdefault(source, len(numbers)) // BUS_FAN_IN][time] = operand
        stages: dict[int, Signal] = {}
        for reads in groups.values():
            stages |= dict.fromkeys((time + 1 for time in reads), self._register("bus_stage", self.storage.port(reads)))
        return self._register("bus", self.storage.port(direct, stages))

    def _feed(self, lane: Lane, plan: _Plan, buses: dict[int, Signal]) -> None:
        copy = SPREAD if len(self._plans) > CROWD else None
        a = self.storage.port(plan.a, {time: buses[bus] for time, bus in plan.buses.items()})
        lane.multiply(
            lane.register(a, copy if plan.buses and len(self._plans) > THRONG else None),
            lane.register(self.storage.port(plan.b)),
        )
        if plan.first:
            rise = lane.register(self.control.field(plan.rise), copy if any(plan.rise.values()) else None)
            lane.accumulate(lane.register(self.control.field(plan.first), copy), rise)

    def _keep_results(self, lane: Lane, plan: _Plan) -> None:
        """Copy a sum to its bank if something reads it after the one cycle that it is in the lane."""
        writes: dict[tuple[Bank, bool, int], tuple[Beat, dict[int, int]]] = {}
        for bank, row, time, beat in plan.results:
            if bank in self.storage.stores:
                writes.setdefault((bank, len(beat.levels) > 1, beat.levels[-1]), (beat, {}))[1][time] = row
        for (bank, *_), (beat, rows) in writes.items():
            self.storage.stores[bank].writes.append((self.control.pulse(rows), _result(lane, beat), rows))

    def _unit(self, unit: Unit, cold: Value) -> None:
        times = [self._schedule.starts[unit.phase] + time for time in unit.times]
        operands = [self.storage.port(dict(zip(times, column, strict=True))) for column in zip(*unit.rows, strict=True)]
        if unit.staged:
            operands = [o if isinstance(o, Const) else self._register(f"{unit.name}_in", o) for o in operands]
        value, flag = unit.kernel.build(self._m, operands)
        rows = {time + unit.latency - 1: row for row, time in enumerate(times)}
        if unit.bank and unit in self._outputs:
            self._m.d.sync += self._outputs[unit].eq(value)
            later = {time + 1: row for time, row in rows.items()}
            self._writes.append((unit.bank, self._outputs[unit], later))
        elif unit.bank:
            enable = self.control.pulse(rows)
            enable = enable & cold if unit.commits and unit.phase == Phase.SETUP else enable
            self.storage.store(unit.bank).writes.append((enable, value, rows))
        if flag is not None:
            held = Signal(name=self._names.new(f"{unit.name}_flag"), reset_less=True)
            earlier = held & self.control.field({time: int(row > 0) for time, row in rows.items()})
            self._m.d.sync += held.eq(Mux(self.control.pulse(rows), flag | earlier, held))
            self.flags[unit.alarm, unit.phase].append(held)


def _result(lane: Lane, beat: Beat) -> Value:
    return lane.result(beat.levels[-1]) if len(beat.levels) > 1 else lane.product
