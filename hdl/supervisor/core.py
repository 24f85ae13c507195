"""The supervisor around a solver of any kind, behind the ports that every core has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from amaranth import Cat, Const, Module, Mux, ResetInserter, Shape, Signal, Value

from optigate.fixedpoint.supervisor.program import Supervisor
from optigate.fixedpoint.vector import Vector, by_port
from optigate.hdl.block import register
from optigate.hdl.component import Component
from optigate.hdl.flows.core.core import Core
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.ports import core_members, entries
from optigate.support.runs import Status

from .sequencer import Phases, SupervisorSequencer

SOLVER = "solver"  # The name of its instance.
_DESCRIPTIONS = {
    "decode": "Turns the converters' codes into the solver's formats.",
    "encode": "Turns the solver's answer into the converters' codes.",
    "law": "Computes the fallback while the solver works.",
    "update": "Computes the kept parameters for the next solve, from what the output ports give.",
}


def _numbers(vector: Vector, packed: Value) -> list[Value]:
    return [entry.as_signed() if vector.format.signed else entry for entry in entries(vector, packed)]


def _packed(vector: Vector, numbers: Sequence[Value]) -> Value:
    """Each number is cut or extended to the vector's width."""
    width = vector.format.width
    return Cat(Cat(number, *[number[-1] & number.shape().signed] * (width - len(number)))[:width] for number in numbers)


def _narrowed(source: Vector, packed: Value, taken: Vector) -> Value:
    """A parameter without its further low bits: rounded to the nearest, but never up from the largest code."""
    drop = source.format.fraction - taken.format.fraction
    if not drop:
        return packed
    width = taken.format.width
    rounded = [
        entry[drop:] + (entry[drop - 1] & (entry[drop:] != taken.format.most)) for entry in entries(source, packed)
    ]
    return Cat(entry[:width] for entry in rounded)


class SupervisedCore(Component):
    """Stands between the ports and the solver: holds the parameters, keeps the deadline, and chooses the outputs.

    A solve that the deadline cuts short has the status step limit and 0 steps, and leaves the solver reset.

    Members
    -------
    The ports of `Core`.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        schedules: Mapping[str, Schedule],
        phases: Phases,
        solver: Component,
        interface: Interface,
        most_steps: int | None,
    ) -> None:
        self.interface = interface
        self._supervisor = supervisor
        self._schedules = schedules
        self._phases = phases
        self._solver = solver
        self._most_steps = most_steps
        super().__init__(core_members(interface))

    def _stage(self, m: Module, name: str, start: Value, sources: Mapping[str, Value]) -> tuple[Core, dict[str, Value]]:
        """A stage that reads the `sources`, and its results. Both are by port."""
        stage = self._supervisor.stages[name]
        schedule = self._schedules[name]
        interface = Interface.of(name, schedule.program, {"results": (len(stage.drops),)}, 1, 0, 0)
        m.submodules[name] = core = Core(schedule, interface)
        core.kind = name
        core.description = _DESCRIPTIONS[name]
        m.d.comb += core.start.eq(start)
        m.d.comb += [getattr(core, vector.port).eq(sources[vector.name]) for vector in interface.inputs]
        (answer,) = interface.outputs
        shares = zip(_numbers(answer, getattr(core, answer.port)), stage.drops.tolist(), strict=True)
        codes = iter([share.shift_right(drop) for share, drop in shares])
        return core, {v.port: _packed(v, [next(codes) for _ in range(v.size)]) for v in stage.targets}

    def _step_limit(self) -> Value:
        """A solver whose steps all take the same time stops by itself, at the last step that there is time for."""
        asked = self.step_limit
        if self._most_steps is None:
            return asked
        return Mux(asked == 0, self.interface.step_limit, Mux(asked > self._most_steps, self._most_steps, asked))

    def _keep(self, m: Module, start: Value, taking: Value, held: Mapping[str, Value]) -> Value:
        """Loads the kept parameters at each start. Gives whether they come from an update that overflowed."""
        supervisor = self._supervisor
        outputs = {vector.port: getattr(self, vector.port) for vector in supervisor.outputs}
        update, following = self._stage(m, "update", start, {**held, **outputs})
        goes_on = Signal(name="goes_on")
        m.d.comb += goes_on.eq(self.warm & update.done)
        resets = by_port(supervisor.kept, supervisor.resets[None])
        with m.If(taking):
            for vector in supervisor.kept:
                reset = Const(vector.pack(resets[vector.port][0]), vector.bits)
                m.d.sync += held[vector.port].eq(Mux(goes_on, following[vector.port], reset))
        return register(m, "update_overflowed", goes_on & update.overflow, taking, reset_less=False)

    def _choose(self, m: Module, chooses: Value, good: Value, answer: Value, law: Value | None) -> None:
        """The output registers take a good answer. Otherwise each entry stays, or takes the fallback."""
        supervisor = self._supervisor
        shapes = [Shape(v.format.width, v.format.signed) for v in supervisor.outputs for _ in range(v.size)]
        names = [f"given_{v.port}_{entry}" for v in supervisor.outputs for entry in range(v.size)]
        spare = supervisor.spare.tolist()
        given = [Signal(shape, name=name, init=code) for shape, name, code in zip(shapes, names, spare, strict=True)]
        m.d.comb += Cat(getattr(self, vector.port) for vector in supervisor.outputs).eq(Cat(given))
        ends = np.cumsum([shape.width for shape in shapes]).tolist()
        places = [slice(end - shape.width, end) for shape, end in zip(shapes, ends, strict=True)]
        holds = supervisor.holds.astype(bool).tolist()
        answered = Signal(name="answered")
        with m.If(chooses & good):
            m.d.sync += answered.eq(1)
            m.d.sync += [entry.eq(answer[place]) for entry, place in zip(given, places, strict=True)]
        with m.Elif(chooses):
            for entry, place, stays in zip(given, places, holds, strict=True):
                if not stays:
                    m.d.sync += entry.eq(entry.init if law is None else law[place])
                elif law is not None:
                    m.d.sync += entry.eq(Mux(answered, entry, law[place]))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        supervisor = self._supervisor
        m.submodules.sequencer = sequencer = SupervisorSequencer(self._phases)
        m.d.comb += [sequencer.start.eq(self.start), self.busy.eq(sequencer.busy), self.done.eq(sequencer.done)]
        solver = self._solver
        m.submodules[SOLVER] = ResetInserter(sequencer.cut)(solver) if self._phases.deadline else solver

        idle = ~sequencer.busy
        held: dict[str, Value] = {
            v.port: register(m, f"held_{v.port}", getattr(self, v.port), idle) for v in supervisor.inputs
        }
        held |= {vector.port: Signal(vector.bits, name=vector.port, reset_less=True) for vector in supervisor.kept}
        m.d.comb += [
            solver.start.eq(sequencer.solves),
            solver.warm.eq(register(m, "held_warm", self.warm, idle)),
            solver.step_limit.eq(register(m, "held_step_limit", self._step_limit(), idle, shape=COUNT_BITS)),
            solver.threshold.eq(register(m, "held_threshold", self.threshold, idle)),
        ]

        overflows = []
        decoded: dict[str, Value] = {}
        if supervisor.decode:
            decode, decoded = self._stage(m, "decode", sequencer.decodes, held)
            overflows.append(decode.overflow)
        for taken in supervisor.solver_inputs:
            source = supervisor.source_of(taken)
            value = decoded[taken.port] if source.codes else _narrowed(source, held[source.port], taken)
            m.d.comb += getattr(solver, taken.port).eq(value)
        if supervisor.update:
            overflows.append(self._keep(m, sequencer.updates, self.start & idle, held))

        found = {vector.port: getattr(solver, vector.port) for vector in supervisor.solver_outputs}
        encoded = self._stage(m, "encode", sequencer.encodes, found)[1] if supervisor.encode else {}
        answer = Cat(
            encoded[given.port] if given.codes else _packed(given, _numbers(own, found[own.port]))
            for given, own in zip(supervisor.outputs, supervisor.solver_outputs, strict=True)
        )
        finished, spare = solver.done, None
        if supervisor.law:
            law, results = self._stage(m, "law", sequencer.solves, held)
            finished, spare = finished & law.done, Cat(results.values())
        m.d.comb += sequencer.finished.eq(finished)

        overflowed = Cat(overflows).any() if overflows else Const(0)
        with m.If(sequencer.cut):
            m.d.comb += self.status.eq(Status.STEP_LIMIT.value)
        with m.Else():
            m.d.comb += self.status.eq(Mux(overflowed, Status.OVERFLOW.value, solver.status))
            m.d.comb += [self.overflow.eq(overflowed | solver.overflow), self.steps.eq(solver.steps)]
        m.d.comb += self.stepped.eq(solver.stepped)
        good = self.status == Status.CONVERGED.value if supervisor.has_fallback else ~sequencer.cut
        self._choose(m, sequencer.chooses, good, answer, spare)
        return m
