"""The input stage of an active-set core: it holds the inputs, runs the front end, and wires the taps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from optigate.fixedpoint.active_set.program import CONSTANT, CROSSING, PivotProgram, SmallRows, Taps
from optigate.fixedpoint.flows.program import Program, State
from optigate.fixedpoint.format import Format, bits_for
from optigate.hdl.component import Component
from optigate.hdl.flows.core.core import Core
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.interface import Interface
from optigate.hdl.ports import entries
from optigate.hdl.verilog import SPREAD
from optigate.support.runs import Status

from .parts import fits, register

_INPUTS_PER_ENABLE = 2
_FLAG_FAN_IN = 4  # The flags of this many signals share a register; each has a few inputs of its own.

GROUPS = ("features", "entries", "lower", "upper")


def front_schedule(program: Program, budget: Budget) -> Schedule:
    """The front end as a core of one step. It has no state, so it is given an idle one to step."""
    slot = np.array([len(program.low)])
    idle = State(name="idle", format=Format(1, 0), slots=slot, start=slot + 1, update=slot + 1)
    stepping = replace(
        program, low=np.append(program.low, [-1, 0]), high=np.append(program.high, [0, 0]), states=(idle,)
    )
    return Schedule.of(stepping, budget)


def tap_names(program: PivotProgram, group: str) -> list[str | int]:
    """For each tap of a group, its constant or the name of its wire. Equal taps share one."""
    taps: Taps = getattr(program, group)
    first: dict[tuple[int, int, int], int] = {}
    names: list[str | int] = []
    for number, key in enumerate(zip(taps.signals.tolist(), taps.drops.tolist(), taps.negated.tolist(), strict=True)):
        names.append(int(taps.constants[number]) if key[0] == CONSTANT else f"{group}_{first.setdefault(key, number)}")
    return names


def tap_members(program: PivotProgram, direction: Any) -> dict[str, Any]:
    """The ports of the taps, and a bit for each row that says that it has no lower or no upper bound."""
    names = [name for group in GROUPS for name in tap_names(program, group) if isinstance(name, str)]
    words = dict.fromkeys(names, direction(signed(program.format.width)))
    return words | dict.fromkeys(("no_lower", "no_upper"), direction(program.pivotable))


def tap_words(holder: Component, program: PivotProgram, group: str) -> list[Value]:
    """A group's words, as constants and as ports of `holder`."""
    shape = signed(program.format.width)
    return [Const(n, shape) if isinstance(n, int) else getattr(holder, n) for n in tap_names(program, group)]


def _word(taps: Taps, number: int, signals: list[Value]) -> Value:
    """Before it is limited to its format."""
    if taps.signals[number] == CONSTANT:
        constant = int(taps.constants[number])
        return Const(constant, signed(bits_for(constant, constant)))
    moved = signals[taps.signals[number]].shift_right(int(taps.drops[number]))
    return ~moved if taps.negated[number] else moved


class InputStage(Component):
    """Takes the parameters at the start, and gives the words of the tableau that depend on them.

    Members
    -------
    start : In(1), as on the core
    finishes : In(1), in a solve's last cycle
    in_<parameter> : In
    features_<n>, entries_<n>, lower_<n>, upper_<n> : Out, the taps
    no_lower, no_upper : Out, a bit for each row whose bound is beyond any value; its tap is then meaningless
    overflow : Out(1), an input or a tap is out of range, or a row is too small
    infeasible : Out(1), the parameters alone contradict the constraints
    """

    def __init__(self, program: PivotProgram, interface: Interface, schedule: Schedule | None) -> None:
        self._program = program
        self._interface = interface
        self._schedule = schedule
        members = {"start": In(1), "finishes": In(1)} | {vector.port: In(vector.bits) for vector in interface.inputs}
        super().__init__(members | tap_members(program, Out) | {"overflow": Out(1), "infeasible": Out(1)})

    def _idle(self, m: Module, name: str) -> Signal:
        """The opposite of the core's `busy`. Each few inputs have their own, since all together are a great load."""
        idle = Signal(name=name, init=1, attrs=SPREAD)
        m.d.sync += idle.eq(Mux(idle, ~self.start, self.finishes))
        return idle

    def _held(self, m: Module, flags: list[Value]) -> list[Value]:
        signals: list[Value] = []
        for port, vector in zip(self._program.inputs, self._interface.inputs, strict=True):
            for number, entry in enumerate(entries(vector, getattr(self, vector.port))):
                if not len(signals) % _INPUTS_PER_ENABLE:
                    idle = self._idle(m, f"idle_{len(signals) // _INPUTS_PER_ENABLE}")
                held = Signal(signed(len(entry)), name=f"held_{vector.port}_{number}", reset_less=True)
                with m.If(idle):
                    m.d.sync += held.eq(entry)
                flags.append(~fits(held, int(port.accepts[1, number]).bit_length() + 1))
                signals.append(held)
        return signals

    def _front_end(self, m: Module, schedule: Schedule, flags: list[Value], contradictions: list[Value]) -> list[Value]:
        shapes = {"results": (len(schedule.program.answer.slots),)}
        interface = Interface.of("front_end", schedule.program, shapes, 1, 0, 0)
        m.submodules.front_end = front = Core(schedule, interface)
        front.kind = "front_end"
        front.description = "Computes the words of the tableau that are no mere wires, and tests the parameters' slack."
        m.d.comb += front.start.eq(self.start & self._idle(m, "front_idle"))
        for inner, outer in zip(interface.inputs, self._interface.inputs, strict=True):
            m.d.comb += getattr(front, inner.port).eq(getattr(self, outer.port))
        flags.append(front.status == Status.OVERFLOW)
        contradictions.append(front.status == Status.INFEASIBLE)
        (results,) = interface.outputs
        return [entry.as_signed() for entry in entries(results, getattr(front, results.port))]

    def _taps(self, m: Module, group: str, signals: list[Value], flags: list[Value]) -> None:
        """A bound beyond the format on its far side is no bound. Any other word that leaves the format overflows."""
        taps: Taps = getattr(self._program, group)
        for number, name in enumerate(tap_names(self._program, group)):
            if isinstance(name, int):
                continue
            exact = _word(taps, number, signals)
            outside = ~fits(exact, self._program.format.width)
            if group in ("lower", "upper"):
                far = exact[-1] if group == "lower" else ~exact[-1]
                m.d.comb += getattr(self, f"no_{group}")[number].eq(outside & far)
                outside &= ~far
            if name == f"{group}_{number}":
                m.d.comb += getattr(self, name).eq(exact)
                flags += [outside] * (len(exact) > self._program.format.width)

    def _too_small(self, m: Module, guards: SmallRows, signals: list[Value]) -> list[Value]:
        """For each guard, whether it trips."""
        entries = tap_words(self, self._program, "entries")
        trips = []
        for number, row in enumerate(guards.rows):
            watched = np.flatnonzero(guards.owners == row)
            small = Cat(fits(entries[entry], int(guards.entry_bits[entry])) for entry in watched).all()
            zero = Cat(fits(entries[entry], 1) for entry in watched).all()
            near = fits(_word(guards.rooms, number, signals), int(guards.room_bits[number]))
            trips.append(register(m, f"too_small_{number}", small & ~zero & near))
        return trips

    def _crossings(self, m: Module) -> list[Value]:
        """For each row whose bounds may cross, whether they do."""
        program = self._program
        lower = tap_words(self, program, "lower")
        upper = tap_words(self, program, "upper")
        crossings = []
        for row in program.crossable.tolist():
            coarse_lower = lower[row].shift_right(program.margin_bits)
            coarse_upper = upper[row].shift_right(program.margin_bits)
            overlap = ~register(m, f"room_{row}", coarse_upper + ~coarse_lower)  # The lower less the upper.
            both = register(m, f"has_both_{row}", ~self.no_lower[row] & ~self.no_upper[row])
            crossings.append(both & ~overlap[-1] & overlap[CROSSING.bit_length() - 1 : -1].any())
        return crossings

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        flags: list[Value] = []
        contradictions = self._crossings(m)
        signals = self._held(m, flags)
        if self._schedule is not None:
            signals += self._front_end(m, self._schedule, flags, contradictions)
        for group in GROUPS:
            self._taps(m, group, signals, flags)
        if self._program.small_rows:
            flags += self._too_small(m, self._program.small_rows, signals)
        m.d.comb += self.overflow.eq(_any_of(m, "outside", flags))
        m.d.comb += self.infeasible.eq(_any_of(m, "contradicted", contradictions))
        return m


def _any_of(m: Module, name: str, flags: list[Value]) -> Value:
    """Whether any flag is high, two cycles later."""
    groups = [Cat(flags[first : first + _FLAG_FAN_IN]).any() for first in range(0, len(flags), _FLAG_FAN_IN)]
    return register(m, name, register(m, f"{name}_groups", Cat(groups)).any()) if groups else Const(0)
