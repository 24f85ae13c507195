"""A core that solves many cases at once: a ring of pipeline stages with a different case in each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from collections.abc import Mapping as Table
from typing import Any

from amaranth import Cat, Const, EnableInserter, Module, Mux, Signal, Value

from optigate.fixedpoint.format import WIDEST
from optigate.fixedpoint.program import Program
from optigate.hdl.component import Component
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.names import Names
from optigate.hdl.ports import entries, stream_members
from optigate.hdl.schedule.mapping import Mapping, map_program
from optigate.hdl.schedule.products import Budget
from optigate.hdl.schedule.tasks import Alarm, Operand, Products, Unit, operands_of
from optigate.hdl.units.kernels import extract, shape_for
from optigate.reference.simulate.step import Phase

from .core import status_of
from .storage import viewed

Timed = tuple[Value, int]


class _Pipeline:
    """Every task has its own hardware, and delay lines bring each operand to its stage.

    `values` holds each slot, and whatever else travels with a case, with the stage where it appears.
    """

    def __init__(self, mapping: Mapping, given: Table[Hashable, Value]) -> None:
        self.m, self._mapping, self._names = Module(), mapping, Names()
        self.values: dict[Hashable, Timed] = {key: (value, 0) for key, value in given.items()}
        self.multipliers = 0
        self._lines: dict[int, list[Value]] = {}

    def register(self, name: str, value: Value, shape: Any = None, *, reset: bool = False) -> Signal:
        held = Signal(shape or Value.cast(value).shape(), name=self._names.new(name), reset_less=not reset)
        self.m.d.sync += held.eq(value)
        return held

    def _later(self, timed: Timed, stage: int, *, reset: bool = False) -> Value:
        line = self._lines.setdefault(id(timed[0]), [timed[0]])
        while len(line) <= stage - timed[1] and not isinstance(timed[0], Const):
            line.append(self.register("delay", line[-1], reset=reset))
        return line[min(stage - timed[1], len(line) - 1)]

    def at(self, key: Hashable, stage: int) -> Value:
        return self._later(self.values[key], stage, reset=key == "valid")

    def operand(self, operand: Operand, stage: int) -> Value:
        if isinstance(operand, int):
            return Const(operand)
        return viewed(self.at(operand.slot, stage), operand)

    def _stage(self, operands: Iterable[Operand]) -> int:
        return max((self.values[o.slot][1] for o in operands if not isinstance(o, int)), default=0)

    @property
    def depth(self) -> int:
        return max(stage for _, stage in self.values.values())

    def run(self, phase: Phase) -> None:
        """Build a phase. Its flags are gathered under (alarm, phase), and states change at its end."""
        slots, written = self._mapping.slots, dict[Hashable, Timed]()
        flags: dict[Alarm, list[Timed]] = defaultdict(list)
        for task in (task for task in self._mapping.tasks if task.phase == phase):
            if isinstance(task, Products):
                for a, b, bank in zip(task.beats[0].a[0], task.beats[0].b[0], task.banks, strict=True):
                    stage, shape = (
                        self._stage((a, b)),
                        shape_for(slots.low[bank.slots[0]], slots.high[bank.slots[0]]),
                    )
                    x, y = (self.operand(o, stage + 1) for o in (a, b))
                    self.values[bank.slots[0]] = self.register("product", x * y, shape), stage + 2
                    self.multipliers += 1
                continue
            stage = self._stage(task.rows[0])
            value, flag = task.kernel.build(self.m, [self.operand(operand, stage) for operand in task.rows[0]])
            if task.bank:
                slot = task.bank.slots[0]
                held = self.register(task.name, value, shape_for(slots.low[slot], slots.high[slot]))
                (written if task.commits else self.values)[slot] = held, stage + task.kernel.latency
            if flag is not None:
                flags[task.alarm].append((self.register("flag", flag), stage + 1))
        self.values |= written
        for alarm in Alarm:
            gathered: Timed = Const(0), 0
            for stage in sorted({stage for _, stage in flags[alarm]}):
                joining = Cat(flag for flag, when in flags[alarm] if when == stage)
                gathered = self.register("flags", self._later(gathered, stage) | joining.any()), stage + 1
            self.values[alarm, phase] = gathered


class Interleaved(Component):
    """Makes one step of some case in every cycle. Results leave as they finish, so each carries its case's tag.

    The ring has `stages` stages: as many as asked for, or as the step needs if that is more. Every start is cold.

    Members
    -------
    sample : In(stream), the parameters and a tag
    result : Out(stream), the variables, the status, the step count and the tag
    """

    def __init__(self, program: Program, interface: Interface, stages: int) -> None:
        super().__init__(stream_members(interface, tagged=True))
        self.interface, mapping = interface, map_program(program, Budget(1, WIDEST + 1, spatial=True))
        threshold: dict[Hashable, Value] = {mapping.threshold: Const(interface.threshold, COUNT_BITS)}
        given: dict[Hashable, Value] = {"valid": self.sample.valid, "tag": self.sample.payload.tag}
        for port, vector in zip(program.inputs, interface.inputs, strict=True):
            codes = entries(vector, self.sample.payload[vector.port])
            given |= {
                s: c.as_signed() if port.format.signed else c for s, c in zip(port.slots.tolist(), codes, strict=True)
            }
        reads = {p: {o.slot for t in mapping.tasks if t.phase == p for o in operands_of(t)} for p in Phase}
        reads[Phase.READOUT] |= {operand.slot for operand in mapping.answer if not isinstance(operand, int)}
        tested = {
            s for t in mapping.tasks if isinstance(t, Unit) and t.phase == Phase.TEST and t.bank for s in t.bank.slots
        }

        self._entry = entry = _Pipeline(mapping, {**given, **threshold})
        entry.run(Phase.SETUP)
        if tested & reads[Phase.UPDATE]:
            entry.run(Phase.TEST)
        needed = reads[Phase.UPDATE] | (reads[Phase.TEST] | reads[Phase.READOUT]) - tested
        carried: list[Hashable] = [
            slot for slot in sorted(needed) if slot in entry.values and slot != mapping.threshold
        ]
        carried += ["tag", (Alarm.OVERFLOW, Phase.SETUP), (Alarm.INFEASIBLE, Phase.SETUP)]
        arriving = {key: entry.at(key, entry.depth) for key in ("valid", *carried)} | {"steps": Const(0, COUNT_BITS)}
        first = {
            key: Signal(value.shape(), name=f"ring{i}", reset_less=key != "valid")
            for i, (key, value) in enumerate(arriving.items())
        }

        self._ring = ring = _Pipeline(mapping, {**first, **threshold})
        ring.values["steps"] = (steps := ring.register("count", first["steps"] + 1, COUNT_BITS)), 1
        ring.values["exhausted"] = ring.register("exhausted", steps == interface.step_limit), 2
        ring.run(Phase.UPDATE)
        ring.run(Phase.TEST)
        self.stages = max(stages, ring.depth + 1)
        last = {
            key: ring.at(key, self.stages - 1)
            for key in ring.values
            if not isinstance(key, int) or key in first or key in reads[Phase.READOUT]
        }
        stop = ~last[Alarm.MOVING, Phase.TEST] | last[Alarm.INDEFINITE, Phase.UPDATE] | last["exhausted"]
        self._vacant = ~last["valid"] | stop
        ring.m.d.sync += [held.eq(Mux(self._vacant, arriving[key], last[key])) for key, held in first.items()]
        self._waiting = arriving["valid"]

        self._exit = leaving = _Pipeline(mapping, last | {"valid": last["valid"] & stop})
        leaving.run(Phase.READOUT)
        end = leaving.depth + 1
        status = status_of(
            infeasible=leaving.at((Alarm.INFEASIBLE, Phase.SETUP), end),
            indefinite=leaving.at((Alarm.INDEFINITE, Phase.UPDATE), end),
            overflow=Cat(leaving.at((Alarm.OVERFLOW, phase), end) for phase in Phase).any(),
            settled=~leaving.at((Alarm.MOVING, Phase.TEST), end),
        )
        answer = [extract(leaving.operand(operand, end), 0, program.answer.format.width) for operand in mapping.answer]
        self._payload = Cat(*answer, extract(status, 0, 3), leaving.at("steps", end), leaving.at("tag", end))
        self._finished = leaving.at("valid", end)
        self.multipliers = entry.multipliers + ring.multipliers + leaving.multipliers
        self.overhead = entry.depth + end

    def elaborate(self, platform: Any) -> Module:
        m, moving = Module(), Signal()
        m.d.comb += [
            moving.eq(~self._finished | self.result.ready),
            self.sample.ready.eq(~self._waiting | (moving & self._vacant)),
            self.result.valid.eq(self._finished),
            self.result.payload.eq(self._payload),
        ]
        m.submodules.setup = EnableInserter(self.sample.ready)(self._entry.m)
        m.submodules.ring = EnableInserter(moving)(self._ring.m)
        m.submodules.readout = EnableInserter(moving)(self._exit.m)
        return m
