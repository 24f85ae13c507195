"""The scheduled core: a sequencer, a control store, the datapath and the stop test, wired together."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Mux, Shape, Value

from optigate.hdl.block import Block, register
from optigate.hdl.component import Component
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Alarm
from optigate.hdl.interface import Interface
from optigate.hdl.names import Names
from optigate.hdl.ports import core_members, entries
from optigate.reference.flows.simulate.step import Phase

from .control import ControlStore
from .cycles import cycle_contents, cycle_names
from .datapath import Datapath, build_datapath
from .parts import Parts
from .sequencer import Addresses, Sequencer
from .stop_test import StopTest

_INSTANCES = ("sequencer", "control", "input_registers", "stop_test")
_INPUT_REGISTERS = """\
Holds the parameters and the threshold during a solve. A threshold of zero selects the design's own.

They follow their ports while the core is idle. An entry that an output shows directly is taken only at the start."""


class Core(Component):
    """A solver core, which solves one case at a time on a fixed schedule.

    The sequencer counts through the control store, whose words steer the lanes and units below it. Wires called
    to_... are the multiplexers in front of those, and wires called control_... are fields of the control word.

    Members
    -------
    start : In(1)
        Takes the inputs and begins. Ignored while `busy`.
    warm : In(1)
        With `start`: go on from the whole state that the last solve left, if there was one since reset and, in a
        program that `recovers`, its status was converged or step limit. A program that is `always_cold` ignores it.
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
        self.interface = interface
        self._schedule = schedule
        self.probes: list[tuple[str, int | None]] = []
        """Once elaborated: for each entry of the states, the path of its signal, and its row if that is a memory."""
        super().__init__(core_members(interface))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        schedule = self._schedule
        names = Names()
        for taken in (self.interface.top, *self.signature.members, *_INSTANCES):
            names.new(taken)
        m.submodules.sequencer = sequencer = self._sequencer(m)
        control = ControlStore(m, cycle_names(schedule), cycle_contents(schedule))
        m.submodules.control = control.block
        m.submodules.input_registers = inputs = Block(m, "input_registers", _INPUT_REGISTERS)
        wires = self._hold_inputs(inputs, names)

        parts = Parts(m, names, schedule.tasks)
        datapath = build_datapath(schedule, parts, control, wires, cold=sequencer.cold, begun=sequencer.begun)
        parts.attach()
        control.connect(sequencer.address)
        m.submodules.stop_test = _stop_test(m, datapath, sequencer, gives_up=schedule.program.gives_up)

        answer = iter(datapath.answer)
        for vector in self.interface.outputs:
            m.d.comb += [entry.eq(next(answer)) for entry in entries(vector, getattr(self, vector.port))]
        self.probes = [datapath.probes[slot] for state in schedule.program.states for slot in state.slots.tolist()]
        return m

    def _sequencer(self, m: Module) -> Sequencer:
        schedule = self._schedule
        addresses = Addresses(
            loop=schedule.starts[Phase.TEST],
            decision=schedule.address(Phase.TEST, schedule.decision),
            tail=schedule.tail,
            readout=schedule.starts[Phase.READOUT],
            length=schedule.length,
        )
        sequencer = Sequencer(addresses, default_limit=self.interface.step_limit, recovers=schedule.program.recovers)
        m.d.comb += sequencer.start.eq(self.start)
        m.d.comb += sequencer.warm.eq(0 if schedule.program.always_cold else self.warm)
        m.d.comb += sequencer.step_limit.eq(self.step_limit)
        for name in ("busy", "done", "status", "overflow", "steps", "stepped"):
            m.d.comb += getattr(self, name).eq(getattr(sequencer, name))
        return sequencer

    def _hold_inputs(self, block: Block, names: Names) -> dict[int, Value]:
        """The registers of the parameters and the threshold, by slot."""
        program = self._schedule.program
        idle = block.take("idle", ~self.busy)
        starting = block.take("starting", self.start & ~self.busy)
        shown = set(program.answer.slots.tolist())
        wires: dict[int, Value] = {}
        for port, vector in zip(program.inputs, self.interface.inputs, strict=True):
            codes = entries(vector, block.take(vector.port, getattr(self, vector.port)))
            shape = Shape(port.format.width, port.format.signed)
            for index, (slot, code) in enumerate(zip(port.slots.tolist(), codes, strict=True)):
                name = names.new(f"held_{port.name}_{index}")
                held = register(block.m, name, code, starting if slot in shown else idle, shape=shape)
                wires[slot] = block.give(f"{vector.port}_{index}_held", held)
        form = self.interface.threshold_format
        given = block.take("threshold", self.threshold)
        chosen = Mux(given.any(), given, self.interface.threshold)
        limited = Mux(given[form.width :].any(), form.most, chosen)[: form.width]
        held = register(block.m, names.new("held_threshold"), limited, idle)
        wires[self._schedule.mapping.threshold] = block.give("threshold_held", held)
        return wires


def _stop_test(m: Module, datapath: Datapath, sequencer: Sequencer, *, gives_up: bool) -> StopTest:
    found = datapath.flags
    flags = {
        "moving": found[Alarm.MOVING, Phase.TEST],
        "indefinite": found[Alarm.INDEFINITE, Phase.UPDATE],
        "infeasible": found[Alarm.INFEASIBLE, Phase.SETUP],
        "update_overflow": found[Alarm.OVERFLOW, Phase.UPDATE],
        "tail_overflow": datapath.late_flags,
        "other_overflow": [flag for phase in Phase if phase != Phase.UPDATE for flag in found[Alarm.OVERFLOW, phase]],
    }
    test = StopTest(gives_up=gives_up, **{name: len(listed) for name, listed in flags.items()})
    m.d.comb += [getattr(test, name).eq(Cat(listed)) for name, listed in flags.items()]
    m.d.comb += [getattr(test, name).eq(getattr(sequencer, name)) for name in ("begun", "step_begins", "deciding")]
    m.d.comb += [getattr(sequencer, name).eq(getattr(test, name)) for name in ("leave", "verdict", "spilt")]
    return test
