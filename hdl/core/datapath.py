"""The scheduled tasks as hardware: units, lanes and broadcast buses, all driven by the control store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

from amaranth import Const, Module, Mux, Signal, Value

from optigate.fixedpoint.format import bits_for
from optigate.hdl.names import Names
from optigate.hdl.schedule.products import BUS_FAN_IN
from optigate.hdl.schedule.schedule import Schedule
from optigate.hdl.schedule.tasks import Alarm, Bank, Beat, Operand, Products, Unit, View, banks_of
from optigate.hdl.units.kernels import extract, shape_for
from optigate.reference.simulate.step import Phase

from .control import SPREAD, ControlStore
from .lane import Lane
from .storage import Storage

CONTROL_COPY_LANES = 8  # With more lanes than this, each keeps its own copy of the control bits that all share.
OPERAND_COPY_LANES = 32  # With more than this, also of the broadcast operand. With fewer, copies slow the router.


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
    limbs: int = 0


class Datapath:
    """`flags` lists each unit's flag register by meaning and phase; a flag tells of the unit's latest run.
    `late_flags` are the overflows in the tail of the last whole step.

    `wires` gives the slots that come from outside, and `cold` lets the set-up write the states. Until `begun` there
    is no step before, whose tail could write them.
    """

    def __init__(
        self, m: Module, names: Names, schedule: Schedule, wires: Mapping[int, Value], *, cold: Value, begun: Value
    ) -> None:
        self._m, self._names, self._schedule, self._slots = m, names, schedule, schedule.mapping.slots
        self.control = ControlStore(m, names, schedule.length)
        self.storage = Storage(m, names, self.control, self._slots, banks_of(schedule.tasks))
        self.storage.wires |= wires
        self.flags: dict[tuple[Alarm, Phase], list[Signal]] = defaultdict(list)
        self.late_flags: list[Signal] = []
        self._plans: dict[int, _Plan] = defaultdict(_Plan)
        self._feeds: dict[int, tuple[dict[int, Operand], dict[int, Operand]]] = defaultdict(lambda: ({}, {}))
        for task in schedule.tasks:
            if isinstance(task, Products):
                self._plan(task)
        self._outputs = {t: self._output(t) for t in schedule.tasks if isinstance(t, Unit) and t.forwards}
        self._writes: list[tuple[Bank, Value, dict[int, int]]] = []
        self._lanes = {number: self._lane(plan) for number, plan in sorted(self._plans.items())}
        self._copy = SPREAD if len(self._lanes) > CONTROL_COPY_LANES else None
        lanes = [(lane, self._plans[number]) for number, lane in self._lanes.items()]
        draining: dict[tuple[int, int, int], list[Products]] = defaultdict(list)
        for task in schedule.tasks:
            if isinstance(task, Products) and task.drains:
                draining[task.first_lane, len(task.banks), len(task.drains)].append(task)
        for tasks in draining.values():
            self._drains(tasks)
        buses = {number: self._bus(*feeds) for number, feeds in self._feeds.items()}
        for lane, plan in lanes:
            self._feed(lane, plan, buses)
        for task in schedule.tasks:
            if isinstance(task, Unit):
                self._unit(task, cold, begun)
        self.answer = [self.storage.port({0: operand}) for operand in schedule.mapping.answer]
        for lane, plan in lanes:
            self._keep_results(lane, plan)
        for bank, output, rows in self._writes:
            if bank in self.storage.stores:
                self.storage.stores[bank].writes.append((self.control.pulse(rows), output, rows))
        self.storage.connect()

    def _plan(self, task: Products) -> None:
        for row, beat in enumerate(task.beats):
            at = [self._schedule.address(task.phase, beat.time + i) for i in range(beat.latency + 1)]
            for lane, bank in enumerate(task.banks[: len(beat.a[0])]):
                plan, reach = self._plans[task.first_lane + lane], 0
                plan.limbs = max(plan.limbs, beat.levels[-1])
                if not task.drains:
                    plan.results.append((bank, row, at[-1], beat))
                for i, level in enumerate(beat.levels):
                    a, b = beat.a[i][lane], beat.b[i][lane]
                    plan.b[at[i]] = b
                    if b != 0:  # Beside a zero, the other operand may be anything.
                        reach += max(map(abs, self._slots.bounds(a))) * max(map(abs, self._slots.bounds(b)))
                        if task.bus_depth:
                            plan.buses[at[i]] = beat.bus
                            sent = self._schedule.address(task.phase, beat.time + i - task.bus_depth)
                            self._feeds[beat.bus][task.bus_depth - 1][sent] = a
                        else:
                            plan.a[at[i]] = a
                    if len(beat.levels) > 1:
                        plan.first[at[i + 1]] = int(i == 0)
                        plan.rise[at[i + 1]] = int(i > 0 and level > beat.levels[i - 1])
                plan.reach = max(plan.reach, reach)

    def _lane(self, plan: _Plan) -> Lane:
        limb, limbs = self._schedule.budget.bits - 1, plan.limbs
        bits = max(bits_for(-plan.reach, plan.reach), limb + 1 if limbs else 1)
        lane = Lane(self._m, self._names, product_bits=min(bits, 2 * limb + 2), sum_bits=bits, limb=limb, limbs=limbs)
        for bank, row, time, beat in plan.results:
            key = id(lane), len(beat.levels) > 1, beat.levels[-1]
            self.storage.forwards[bank.slots[row], time] = key, partial(_result, lane, beat)
        return lane

    def _drains(self, tasks: list[Products]) -> None:
        """The shift registers that carry these tasks' sums from their lanes to the units that take them."""
        first, width, count = tasks[0].first_lane, len(tasks[0].banks), len(tasks[0].drains)
        address, beats = self._schedule.address, [(task, beat) for task in tasks for beat in task.beats]
        soon = self.control.pulse(address(task.phase, beat.time + beat.latency - 1) for task, beat in beats)
        limbs = max(beat.levels[-1] for _, beat in beats)
        for drain in range(count):
            head = None
            for lane in (self._lanes[first + offset] for offset in reversed(range(drain, width, count))):
                head = lane.drain(lane.register(soon, self._copy), head, limbs)
            for task in tasks:
                bank, rows = task.drains[drain], defaultdict[int, dict[int, int]](dict)
                times = [
                    (beat, address(task.phase, beat.time + beat.latency + task.wait(offset)))
                    for beat in task.beats
                    for offset in range(drain, len(beat.a[0]), count)
                ]
                for row, (beat, time) in enumerate(times):
                    rows[(limbs - beat.levels[-1]) * (self._schedule.budget.bits - 1)][time] = row
                for unused, written in rows.items():
                    value = partial(extract, head, unused, None)
                    self._writes.append((bank, value(), written))
                    for time, row in written.items():
                        self.storage.forwards[bank.slots[row], time] = (id(head), unused), value

    def _output(self, unit: Unit) -> Signal:
        """A folded unit's result register. What is read from it in the next cycle needs no memory."""
        slots = unit.bank.slots if unit.bank else []
        shape = shape_for(*self._slots.hull([View(slot) for slot in slots]))
        output = Signal(shape, name=self._names.new(f"{unit.name}_out"), reset_less=True)
        for slot, time in zip(slots, unit.times, strict=True):
            self.storage.forwards[slot, self._schedule.address(unit.phase, time + unit.latency)] = unit, lambda: output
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
            stage = self._register("bus_stage", self.storage.port(reads))
            stages |= {self._schedule.later(time, 1): stage for time in reads}
        return self._register("bus", self.storage.port(direct, stages))

    def _feed(self, lane: Lane, plan: _Plan, buses: dict[int, Signal]) -> None:
        copy = self._copy
        a = self.storage.port(plan.a, {time: buses[bus] for time, bus in plan.buses.items()})
        lane.multiply(
            lane.register(a, copy if plan.buses and len(self._plans) > OPERAND_COPY_LANES else None),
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

    def _unit(self, unit: Unit, cold: Value, begun: Value) -> None:
        schedule, pulse = self._schedule, self.control.pulse
        times = [schedule.address(unit.phase, time) for time in unit.times]
        operands = [self.storage.port(dict(zip(times, column, strict=True))) for column in zip(*unit.rows, strict=True)]
        if unit.staged:
            operands = [o if isinstance(o, Const) else self._register(f"{unit.name}_in", o) for o in operands]
        value, flag = unit.kernel.build(self._m, operands)
        ends = [time + unit.latency - 1 for time in unit.times]
        rows = {schedule.address(unit.phase, end): row for row, end in enumerate(ends)}
        in_tail = [unit.phase == Phase.UPDATE and end >= schedule.cycles_per_step for end in ends]
        if unit.bank and unit in self._outputs:
            self._m.d.sync += self._outputs[unit].eq(value)
            later = {schedule.later(time, 1): row for time, row in rows.items()}
            self._writes.append((unit.bank, self._outputs[unit], later))
        elif unit.bank:
            enable = pulse(rows)
            if unit.commits and unit.phase == Phase.SETUP:
                enable &= cold
            elif unit.commits and any(in_tail):
                enable &= begun | pulse(time for time, row in rows.items() if not in_tail[row])
            self.storage.store(unit.bank).writes.append((enable, value, rows))
        if flag is not None:
            held = Signal(name=self._names.new(f"{unit.name}_flag"), reset_less=True)
            so_far = flag | held & self.control.field({time: int(row > 0) for time, row in rows.items()})
            self._m.d.sync += held.eq(Mux(pulse(rows), so_far, held))
            if in_tail[-1]:  # The unit may have begun the next step by the time that the flag is read.
                whole = Signal(name=self._names.new(f"{unit.name}_late_flag"), reset_less=True)
                self._m.d.sync += whole.eq(Mux(pulse([schedule.address(unit.phase, ends[-1])]), so_far, whole))
                self.late_flags.append(whole)
            else:
                self.flags[unit.alarm, unit.phase].append(held)


def _result(lane: Lane, beat: Beat) -> Value:
    return lane.result(beat.levels[-1]) if len(beat.levels) > 1 else lane.product
