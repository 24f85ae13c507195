"""The active-set core: its input stage, its engine and its multipliers, behind the ports that every core has."""

from __future__ import annotations

from typing import Any

from amaranth import Const, EnableInserter, Module, Mux, Signal, Value
from amaranth.lib.wiring import connect

from optigate.hdl.component import Component
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.interface import Interface
from optigate.hdl.ports import core_members, entries
from optigate.support.runs import Status

from .engine import Engine
from .inputs import InputStage, tap_members
from .layout import Timing
from .multipliers import Multiplier, SharedMultiplier
from .parts import register


def probes(timing: Timing, interface: Interface) -> tuple[tuple[str, str, None], ...]:
    """Where the bench finds each entry of the answer after a step, as the word of its row."""
    names = [f"{vector.name}[{entry}]" for vector in interface.outputs for entry in range(vector.size)]
    program = timing.program
    places = [f"engine.rows_{row % program.rows % timing.layout.lanes}.value_{row}" for row in program.outputs.tolist()]
    return tuple((name, place, None) for name, place in zip(names, places, strict=True))


class PivotCore(Component):
    """Solves a strictly convex quadratic program by the dual active-set method, one pivot a step.

    It ends when the optimality conditions hold, when they show that no point is feasible, or at the step limit.
    Every solve starts cold, and there is no threshold to set, so `warm` and `threshold` are ignored.

    Members
    -------
    The ports of `Core`.
    """

    def __init__(self, timing: Timing, interface: Interface, front_end: Schedule | None) -> None:
        self._timing = timing
        self._front_end = front_end
        self.interface = interface
        super().__init__(core_members(interface))

    def _limit(self, m: Module) -> Value:
        """The step limit, which cannot pass the columns that the core can store."""
        capacity = self._timing.program.capacity
        asked = Signal.like(self.step_limit, name="asked_limit", reset_less=True)
        with m.If(~self.busy):
            m.d.sync += asked.eq(self.step_limit)
        limit = Mux(asked == 0, self.interface.step_limit, Mux(asked > capacity, capacity, asked))
        return register(m, "limit", limit, range(capacity + 1))

    def _pipelined(self, m: Module, engine: Engine) -> Value:
        """Gives whether the engine moves, which it does in every cycle."""
        m.submodules.engine = engine
        for number, user in enumerate(engine.multipliers):
            m.submodules[f"multiplier_{number}"] = multiplier = Multiplier(self._timing)
            multiplier.remark = f"Of lane {number - 1}" if number else "Of the scalar unit"
            connect(m, user, multiplier.user)
        m.d.comb += self.stepped.eq(engine.stepped)
        return Const(1)

    def _shared(self, m: Module, engine: Engine) -> Value:
        """Gives whether the engine moves: once its products are ready, and in every cycle while it is idle."""
        last = self._timing.slowdown - 1
        phase = Signal(range(last + 1), init=last)
        moves = phase == last
        m.submodules.engine = EnableInserter(moves)(engine)
        with m.If(~moves):
            m.d.sync += phase.eq(phase + 1)
        with m.Elif(Mux(engine.busy, ~engine.finishes, self.start)):
            m.d.sync += phase.eq(0)
        blocks = self._timing.layout.shared_blocks
        for number in range(blocks):
            users = engine.multipliers[number::blocks]
            m.submodules[f"multiplier_{number}"] = multiplier = SharedMultiplier(self._timing, len(users))
            m.d.comb += multiplier.phase.eq(phase)
            for user, port in zip(users, multiplier.users, strict=True):
                connect(m, user, port)
        m.d.sync += self.stepped.eq(engine.stepped & (phase == 0))  # A register, so that it has no glitch.
        return moves

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._timing.program
        m.submodules.inputs = inputs = InputStage(program, self.interface, self._front_end)
        engine = Engine(self._timing)
        moves = self._shared(m, engine) if self._timing.layout.shared_blocks else self._pipelined(m, engine)

        m.d.comb += [inputs.start.eq(self.start), inputs.finishes.eq(engine.finishes & moves)]
        m.d.comb += [getattr(inputs, vector.port).eq(getattr(self, vector.port)) for vector in self.interface.inputs]
        m.d.comb += [
            getattr(engine, name).eq(getattr(inputs, name)) for name in tap_members(program, lambda shape: shape)
        ]
        m.d.comb += [engine.input_overflow.eq(inputs.overflow), engine.infeasible.eq(inputs.infeasible)]
        m.d.comb += [engine.start.eq(self.start), engine.limit.eq(self._limit(m))]
        m.d.comb += [getattr(self, name).eq(getattr(engine, name)) for name in ("busy", "done", "status", "steps")]
        m.d.comb += self.overflow.eq(engine.status == Status.OVERFLOW)

        shifts = iter(program.output_shifts.tolist())
        rows = iter(program.outputs.tolist())
        for vector in self.interface.outputs:
            for entry in entries(vector, getattr(self, vector.port)):
                m.d.comb += entry.eq(getattr(engine, f"row_{next(rows)}").shift_left(next(shifts)))
        return m
