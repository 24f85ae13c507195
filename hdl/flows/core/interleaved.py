"""A core that solves many cases at once: a ring of pipeline stages with a different case in each."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from amaranth import Cat, Const, EnableInserter, Module, Mux, Signal, Value

from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import WIDEST
from optigate.hdl.component import Component
from optigate.hdl.flows.schedule.mapping import Mapping, map_program
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.tasks import Alarm, Unit, View, banks_of, operands_of
from optigate.hdl.flows.units.kernels import extract, wire
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.ports import STATUS_BITS, entries, stream_members
from optigate.reference.flows.simulate.step import Phase

from .pipeline import VALID, Pipeline, multipliers_in
from .stop_test import drive_status

_SETUP_FLAGS = ((Alarm.OVERFLOW, Phase.SETUP), (Alarm.INFEASIBLE, Phase.SETUP))


@dataclass(frozen=True, kw_only=True)
class RingPlan:
    """The work of an interleaved core, on multipliers of `bits` bits.

    `reads` has the slots that each phase reads, and `tested` those that the stop test's phase computes.
    """

    program: Program
    mapping: Mapping
    bits: int
    reads: dict[Phase, set[int]]
    tested: set[int]

    @staticmethod
    def of(program: Program, bits: int) -> RingPlan:
        mapping = map_program(program, Budget(1, WIDEST + 1, spatial=True), {})
        reads: dict[Phase, set[int]] = {phase: set() for phase in Phase}
        tested: set[int] = set()
        for task in mapping.tasks:
            reads[task.phase] |= {operand.slot for operand in operands_of(task)}
            if isinstance(task, Unit) and task.phase == Phase.TEST and task.bank:
                tested |= set(task.bank.slots)
        reads[Phase.READOUT] |= {operand.slot for operand in mapping.answer if isinstance(operand, View)}
        return RingPlan(program=program, mapping=mapping, bits=bits, reads=reads, tested=tested)

    @property
    def entry_phases(self) -> list[Phase]:
        """The ring tests after it updates. If the update reads the test's nodes, the first one needs them made."""
        return [Phase.SETUP, Phase.TEST] if self.tested & self.reads[Phase.UPDATE] else [Phase.SETUP]

    @property
    def multipliers(self) -> int:
        """The DSP blocks of the whole core."""
        phases = [*self.entry_phases, Phase.UPDATE, Phase.TEST, Phase.READOUT]
        return sum(multipliers_in(self.mapping, phase, self.bits) for phase in phases)


class Interleaved(Component):
    """An interleaved core, which makes one step of some case in every cycle. Every start is cold.

    A case passes the set-up, goes round the ring once for each step, and leaves through the read-out. A new case takes
    its stage. Results leave as they finish, so each carries its case's tag.

    Members
    -------
    sample : In(stream), the parameters and a tag
    result : Out(stream), the variables, the status, the step count and the tag
    """

    def __init__(self, plan: RingPlan, interface: Interface, least_stages: int) -> None:
        self.interface = interface
        self._plan = plan
        self.stages = least_stages
        """Of the ring. Elaboration raises it to what a step needs."""
        self.overhead = 0
        """Once elaborated: the cycles of the set-up and the read-out."""
        super().__init__(stream_members(interface, tagged=True))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        entry = self._entry()
        arriving = {key: entry.at(key, entry.depth) for key in (VALID, *self._carried(entry))}
        arriving["steps"] = Const(0, COUNT_BITS)
        names = {slot: bank.name for bank in banks_of(self._plan.mapping.tasks) for slot in bank.slots}
        first = {
            key: Signal(value.shape(), name=f"ring_{_name_of(key, names)}", reset_less=key != VALID)
            for key, value in arriving.items()
        }
        ring = self._ring(first)
        self.stages = max(self.stages, ring.depth + 1)
        needed = [
            key
            for key in ring.values
            if not isinstance(key, int) or key in first or key in self._plan.reads[Phase.READOUT]
        ]
        last = {key: ring.at(key, self.stages - 1) for key in needed}

        ends = ~last[Alarm.MOVING, Phase.TEST] | last[Alarm.INDEFINITE, Phase.UPDATE] | last["exhausted"]
        if self._plan.program.gives_up:
            ends |= last[Alarm.INFEASIBLE, Phase.SETUP]
        leaving = wire(m, last[VALID] & ends, name="leaving")
        vacant = wire(m, ~last[VALID] | ends, name="vacant")
        ring.m.d.sync += [held.eq(Mux(vacant, arriving[key], last[key])) for key, held in first.items()]
        readout = self._pipeline("readout", "The read-out of a case that has left the ring.", last | {VALID: leaving})
        readout.run(Phase.READOUT)
        end = readout.depth + 1
        self.overhead = entry.depth + end
        self._give_result(m, readout, end)

        advancing = wire(m, ~self.result.valid | self.result.ready, name="advancing")
        m.d.comb += self.sample.ready.eq(~arriving[VALID] | (advancing & vacant))
        m.submodules.setup = EnableInserter(self.sample.ready)(entry)
        m.submodules.ring = EnableInserter(advancing)(ring)
        m.submodules.readout = EnableInserter(advancing)(readout)
        return m

    def _pipeline(self, kind: str, description: str, given: dict[Hashable, Value]) -> Pipeline:
        mapping = self._plan.mapping
        threshold: dict[Hashable, Value] = {mapping.threshold: Const(self.interface.threshold, COUNT_BITS)}
        return Pipeline(kind, description, mapping, self._plan.bits, given | threshold)

    def _entry(self) -> Pipeline:
        given: dict[Hashable, Value] = {VALID: self.sample.valid, "tag": self.sample.payload.tag}
        for port, vector in zip(self._plan.program.inputs, self.interface.inputs, strict=True):
            for slot, code in zip(port.slots.tolist(), entries(vector, self.sample.payload[vector.port]), strict=True):
                given[slot] = code.as_signed() if port.format.signed else code
        entry = self._pipeline("setup", "The set-up of a case, on its way to the ring.", given)
        for phase in self._plan.entry_phases:
            entry.run(phase)
        return entry

    def _carried(self, entry: Pipeline) -> list[Hashable]:
        """What goes round the ring with a case."""
        plan = self._plan
        read = plan.reads[Phase.UPDATE] | (plan.reads[Phase.TEST] | plan.reads[Phase.READOUT]) - plan.tested
        slots = [slot for slot in sorted(read) if slot in entry.values and slot != plan.mapping.threshold]
        return [*slots, "tag", *_SETUP_FLAGS]

    def _ring(self, first: dict[Hashable, Value]) -> Pipeline:
        ring = self._pipeline("ring", "One step: the update and then the stop test, with a case in each stage.", first)
        steps = ring.add("steps", first["steps"] + 1, 0, shape=COUNT_BITS)
        ring.add("exhausted", steps == self.interface.step_limit, 1)
        ring.run(Phase.UPDATE)
        ring.run(Phase.TEST)
        return ring

    def _give_result(self, m: Module, readout: Pipeline, end: int) -> None:
        status = Signal(STATUS_BITS)
        drive_status(
            m,
            status,
            infeasible=readout.at((Alarm.INFEASIBLE, Phase.SETUP), end),
            indefinite=readout.at((Alarm.INDEFINITE, Phase.UPDATE), end),
            overflow=Cat(readout.at((Alarm.OVERFLOW, phase), end) for phase in Phase).any(),
            settled=~readout.at((Alarm.MOVING, Phase.TEST), end),
        )
        width = self._plan.program.answer.format.width
        answer = [extract(readout.operand(operand, end), 0, width) for operand in self._plan.mapping.answer]
        m.d.comb += self.result.payload.eq(Cat(*answer, status, readout.at("steps", end), readout.at("tag", end)))
        m.d.comb += self.result.valid.eq(readout.at(VALID, end))


def _name_of(key: Hashable, slot_names: dict[int, str]) -> str:
    if isinstance(key, int):
        return slot_names.get(key, "parameter")
    if isinstance(key, tuple):
        return "_".join(part.value for part in key)
    return str(key)
