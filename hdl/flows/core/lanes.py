"""All the products of a schedule as hardware: the lanes, their broadcast buses and their drains."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from amaranth import Value

from optigate.fixedpoint.format import bits_for
from optigate.hdl.flows.schedule.products import BUS_FAN_IN
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Bank, Beat, Operand, Products, View
from optigate.hdl.flows.units.kernels import extract

from .control import ControlStore
from .lane import DESCRIPTION, Lane
from .operands import Forward, Operands
from .parts import Parts

CONTROL_COPY_LANES = 8  # With more lanes than this, each keeps its own copy of the control bits that all share.
OPERAND_COPY_LANES = 32  # With more than this, also of the broadcast operand. With fewer, copies slow the router.


class Result(NamedTuple):
    """A signal that carries rows of a bank, by address. The bank takes them only if something reads them later."""

    bank: Bank
    forward: Forward
    rows: dict[int, int]


@dataclass
class _LanePlan:
    """What one lane does at each address. `largest` bounds its sums, and `limbs` is how far they move down."""

    a: dict[int, Operand] = field(default_factory=dict)
    b: dict[int, Operand] = field(default_factory=dict)
    buses: dict[int, int] = field(default_factory=dict)
    first: dict[int, int] = field(default_factory=dict)
    rise: dict[int, int] = field(default_factory=dict)
    results: list[tuple[Bank, int, int, Beat]] = field(default_factory=list)
    largest: int = 0
    limbs: int = 0


@dataclass
class _BusPlan:
    """What a bus is sent at each address: a few operands directly, and the rest through a register per group."""

    direct: dict[int, Operand] = field(default_factory=dict)
    staged: dict[int, Operand] = field(default_factory=dict)


class Lanes:
    """Built in two steps, because lanes read each other's results: `results` first, and then `feed`."""

    def __init__(self, schedule: Schedule, parts: Parts, control: ControlStore, operands: Operands) -> None:
        self._schedule = schedule
        self._parts = parts
        self._control = control
        self._operands = operands
        self._limb = schedule.budget.bits - 1
        self._plans: dict[int, _LanePlan] = defaultdict(_LanePlan)
        self._buses: dict[int, _BusPlan] = defaultdict(_BusPlan)
        self._lanes: dict[int, Lane] = {}

    def results(self) -> Iterator[Result]:
        """Make the lanes, and give all that they compute."""
        draining: dict[tuple[int, int, int], list[Products]] = defaultdict(list)
        for task in self._schedule.tasks:
            if isinstance(task, Products):
                for row, beat in enumerate(task.beats):
                    self._plan(task, row, beat)
                if task.drains:
                    draining[task.first_lane, len(task.banks), len(task.drains)].append(task)
        for number in sorted(self._plans):
            self._lanes[number] = self._lane(number)
            yield from self._lane_results(number)
        for tasks in draining.values():
            yield from self._drains(tasks)

    def feed(self) -> None:
        """Bring the lanes their operands."""
        buses = {number: self._bus(f"bus_{number}", plan) for number, plan in self._buses.items()}
        for number, lane in self._lanes.items():
            plan = self._plans[number]
            name = f"lane_{number}"
            reads = plan.a if plan.a or plan.buses else plan.b  # A lane that only pads a sweep multiplies zeros.
            a = self._operands.port(f"{name}_a", reads, {time: buses[bus] for time, bus in plan.buses.items()})
            b = self._operands.port(f"{name}_b", plan.b, weights=True)
            lane.multiply(a, b, copy_a=bool(plan.buses) and len(self._plans) > OPERAND_COPY_LANES)
            if plan.first:
                first = self._control.field(plan.first, f"{name} first", "a product starts a new sum")
                rise = self._control.field(plan.rise, f"{name} rise", "the sum moves down by one limb")
                lane.accumulate(first, rise if plan.limbs else None)

    def _plan(self, task: Products, row: int, beat: Beat) -> None:
        address = partial(self._schedule.address, task.phase)
        bounds = self._schedule.mapping.slots.bounds
        at = [address(beat.time + cycle) for cycle in range(beat.latency + 1)]
        for lane, bank in enumerate(task.banks[: len(beat.a[0])]):
            plan = self._plans[task.first_lane + lane]
            plan.limbs = max(plan.limbs, beat.levels[-1])
            if not task.drains:
                plan.results.append((bank, row, at[-1], beat))
            largest = 0
            for cycle, level in enumerate(beat.levels):
                a = beat.a[cycle][lane]
                b = plan.b[at[cycle]] = beat.b[cycle][lane]
                if len(beat.levels) > 1:
                    plan.first[at[cycle + 1]] = int(cycle == 0)
                    plan.rise[at[cycle + 1]] = int(cycle > 0 and level > beat.levels[cycle - 1])
                if b == 0:  # Beside a zero, the other operand may be anything.
                    continue
                largest += max(map(abs, bounds(a))) * max(map(abs, bounds(b)))
                if task.bus_depth:
                    plan.buses[at[cycle]] = beat.bus
                    bus = self._buses[beat.bus]
                    sent = bus.direct if task.bus_depth == 1 else bus.staged
                    sent[address(beat.time + cycle - task.bus_depth)] = a
                else:
                    plan.a[at[cycle]] = a
            plan.largest = max(plan.largest, largest)

    def _lane(self, number: int) -> Lane:
        plan = self._plans[number]
        bits = max(bits_for(-plan.largest, plan.largest), self._limb + 1 if plan.limbs else 1)
        _, block = self._parts.block(f"lane_{number}", "lane", DESCRIPTION)
        return Lane(
            block,
            product_bits=min(bits, 2 * self._schedule.budget.bits),
            sum_bits=bits,
            limb=self._limb,
            limbs=plan.limbs,
            spread=len(self._plans) > CONTROL_COPY_LANES,
        )

    def _lane_results(self, number: int) -> Iterator[Result]:
        """A lone product skips the accumulator, and a sum lies as many limbs down as it has moved."""
        lane = self._lanes[number]
        rows: dict[tuple[Bank, bool, int], dict[int, int]] = defaultdict(dict)
        for bank, row, time, beat in self._plans[number].results:
            rows[bank, len(beat.levels) > 1, beat.levels[-1]][time] = row
        for (bank, summed, limbs), written in rows.items():
            value = partial(lane.result, limbs) if summed else lane.product
            yield Result(bank, Forward((id(lane), summed, limbs), value), written)

    def _drains(self, tasks: list[Products]) -> Iterator[Result]:
        """The shift registers that carry these tasks' sums from their lanes to the units that take them."""
        address = self._schedule.address
        beats = [(task, beat) for task in tasks for beat in task.beats]
        load = self._control.pulse(address(task.phase, beat.time + beat.latency - 1) for task, beat in beats)
        limbs = max(beat.levels[-1] for _, beat in beats)
        count = len(tasks[0].drains)
        for drain in range(count):
            head = None
            for offset in reversed(range(drain, len(tasks[0].banks), count)):
                head = self._lanes[tasks[0].first_lane + offset].drain(load, head, limbs)
            for task in tasks:
                arrivals = [
                    (beat, address(task.phase, beat.time + beat.latency + task.wait(offset)))
                    for beat in task.beats
                    for offset in range(drain, len(beat.a[0]), count)
                ]
                by_unused_bits: dict[int, dict[int, int]] = defaultdict(dict)
                for row, (beat, time) in enumerate(arrivals):
                    by_unused_bits[(limbs - beat.levels[-1]) * self._limb][time] = row
                for unused, rows in by_unused_bits.items():
                    yield Result(
                        task.drains[drain], Forward((id(head), unused), partial(extract, head, unused, None)), rows
                    )

    def _bus(self, name: str, plan: _BusPlan) -> Value:
        numbers: dict[Hashable, int] = {}
        groups: dict[int, dict[int, Operand]] = defaultdict(dict)
        for time, operand in plan.staged.items():
            source = self._operands.source(operand, time) if isinstance(operand, View) else None
            groups[numbers.setdefault(source, len(numbers)) // BUS_FAN_IN][time] = operand
        stages: dict[int, Value] = {}
        for number, reads in groups.items():
            stage_name = f"{name}_stage_{number}"
            stage = self._parts.delayed(stage_name, self._operands.port(stage_name, reads))
            stages |= {self._schedule.later(time, 1): stage for time in reads}
        return self._parts.delayed(name, self._operands.port(name, plan.direct, stages))
