"""The solver core: the datapath, and the sequencer that starts it, loops it and stops it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Shape, Signal, Value

from optigate.hdl.component import Component
from optigate.hdl.interface import Interface
from optigate.hdl.names import Names
from optigate.hdl.ports import core_members, entries
from optigate.hdl.schedule.placement import FETCH, FLAG_FAN_IN
from optigate.hdl.schedule.schedule import Schedule
from optigate.hdl.schedule.tasks import Alarm
from optigate.reference.simulate.step import Phase
from optigate.reference.support.runs import Status

from .datapath import Datapath


class Probe(NamedTuple):
    """Where the bench finds one entry of a state: a register, or a row of a memory."""

    signal: str
    row: int | None


def status_of(*, infeasible: Value, indefinite: Value, overflow: Value, settled: Value) -> Value:
    ended = Mux(settled, Status.CONVERGED.value, Status.STEP_LIMIT.value)
    ended = Mux(indefinite, Status.DIVERGED.value, Mux(overflow, Status.OVERFLOW.value, ended))
    return Mux(infeasible, Status.INFEASIBLE.value, ended)


class Core(Component):
    """Solves one case at a time, in `schedule.cycles(steps)` cycles.

    Members
    -------
    start : In(1)
        Takes the inputs and begins. Ignored while `busy`.
    warm : In(1)
        With `start`: go on from the whole state that the last solve left, if there was one since reset.
    step_limit, threshold : In(24)
        With `start`: the stop test. Zero selects the design's own value.
    in_<parameter> : In
        With `start`: the parameter's entries.
    busy, done : Out(1)
        `done` rises as `busy` falls, and stays until the next start. The results hold while it is high.
    status : Out(3)
    steps : Out(24)
    overflow : Out(1)
        A saturation may have changed the answer.
    stepped : Out(1)
        High for the cycle after each update of the state.
    out_<variable> : Out
    """

    def __init__(self, schedule: Schedule, interface: Interface) -> None:
        self._schedule, self.interface = schedule, interface
        self.probes: list[Probe] = []
        super().__init__(core_members(interface))

    def elaborate(self, platform: Any) -> Module:
        m, names, schedule, interface = Module(), Names(), self._schedule, self.interface
        for reserved in (interface.top, *(vector.port for vector in interface.inputs + interface.outputs)):
            names.new(reserved)

        def register(name: str, value: Any, enable: Any = 1, shape: Any = None, *, reset: bool = False) -> Signal:
            held = Signal(shape or Value.cast(value).shape(), name=names.new(name), reset_less=not reset)
            m.d.sync += held.eq(value if isinstance(enable, int) else Mux(enable, value, held))
            return held

        # Inputs follow their ports while the core is idle, unless the answer shows them directly.
        go = self.start & ~self.busy
        shown = set(schedule.program.answer.slots.tolist())
        wires = {
            slot: register(
                f"held_{port.name}",
                entry,
                go if slot in shown else ~self.busy,
                Shape(len(entry), port.format.signed),
            )
            for port, vector in zip(schedule.program.inputs, interface.inputs, strict=True)
            for slot, entry in zip(port.slots.tolist(), entries(vector, getattr(self, vector.port)), strict=True)
        }
        form = interface.threshold_format
        threshold = Mux(self.threshold.any(), self.threshold, interface.threshold)
        threshold = Mux(self.threshold[form.width :].any(), form.most, threshold)[: form.width]
        wires[schedule.mapping.threshold] = register("held_threshold", threshold, ~self.busy)
        limit = register("held_limit", Mux(self.step_limit.any(), self.step_limit, interface.step_limit), ~self.busy)
        primed = register("primed", 1, self.done, reset=True)
        cold, begun = register("cold", ~(self.warm & (primed | self.done)), ~self.busy), Signal(name=names.new("begun"))
        datapath = Datapath(m, names, schedule, wires, cold=cold, begun=begun)

        counter = Signal(range(schedule.length), name=names.new("counter"))
        loop, readout = schedule.starts[Phase.TEST], schedule.starts[Phase.READOUT]

        def at(address: int) -> Value:
            """High while the word at `address` is in force. Unlike the control store, it obeys reset."""
            value = counter == address
            for _ in range(FETCH):
                value = register("at", value, reset=True)
            return value

        def gathered(flags: Sequence[Value], enable: Any = 1) -> Value:
            groups = (Cat(flags[i : i + FLAG_FAN_IN]).any() for i in range(0, len(flags), FLAG_FAN_IN))
            return Cat(register("flags", group, enable) for group in groups).any()

        flags, first, last, decide = datapath.flags, at(loop), at(readout - 1), at(loop + schedule.decision)
        moving = flags[Alarm.MOVING, Phase.TEST]
        still = ~(gathered(moving) if len(moving) > FLAG_FAN_IN else Cat(moving).any())
        settled = begun & still if moving else Const(0)
        # The update's flags are taken as the next step begins, since a step that is left early spoils them.
        indefinite = register("indefinite", begun & gathered(flags[Alarm.INDEFINITE, Phase.UPDATE], first))
        spilt = begun & (gathered(flags[Alarm.OVERFLOW, Phase.UPDATE], first) | gathered(datapath.late_flags))
        stop = decide & (settled | indefinite | register("exhausted", self.steps == limit))
        overflow = spilt | gathered([f for p in Phase if p != Phase.UPDATE for f in flags[Alarm.OVERFLOW, p]])
        status = status_of(
            infeasible=gathered(flags[Alarm.INFEASIBLE, Phase.SETUP]),
            indefinite=indefinite,
            overflow=overflow,
            settled=register("settled", settled, decide) if moving else Const(1),
        )

        finish, idle = at(schedule.length - 1), (counter == 0) & ~go
        onward = Mux(counter == readout - 1, loop, Mux(idle | (counter == schedule.length - 1), 0, counter + 1))
        m.d.sync += [
            counter.eq(Mux(stop, readout, onward)),
            begun.eq(self.busy & (begun | last)),
            self.busy.eq(go | (self.busy & ~finish)),
            self.done.eq(finish | (self.done & ~go)),
            self.stepped.eq(begun & at(loop + schedule.tail - 1) if schedule.tail else last),
            self.steps.eq(Mux(go, 0, Mux(last, self.steps + 1, self.steps))),
            self.status.eq(Mux(finish, status, self.status)),
            self.overflow.eq(Mux(finish, overflow, self.overflow)),
        ]
        datapath.control.connect(counter)
        ports = [entry for vector in interface.outputs for entry in entries(vector, getattr(self, vector.port))]
        m.d.comb += [port.eq(value) for port, value in zip(ports, datapath.answer, strict=True)]
        stores = [datapath.storage.stores[bank] for banks in schedule.mapping.states.values() for bank in banks]
        found = {
            s: Probe(store.name, row if store.memory else None)
            for store in stores
            for row, s in enumerate(store.bank.slots)
        }
        self.probes = [found[slot] for state in schedule.program.states for slot in state.slots.tolist()]
        return m
