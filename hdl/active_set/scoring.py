"""The test of the optimality conditions: each row against its bounds, and the choice of the next pivot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from .instructions import row_signature, span
from .layout import Timing
from .parts import register


def priority_bits(timing: Timing) -> int:
    return int(timing.program.priority.max()).bit_length()


def key_bits(timing: Timing) -> int:
    """From the lowest bit up: that the row is at fault, the weighted fault, and that this is a wrong multiplier."""
    return 2 + timing.program.key_bits + (priority_bits(timing) if timing.program.weighted else 0)


def _widened(bound: Value, absent: Value) -> Value:
    """Two more bits put an absent bound above any value, which spares a multiplexer on all the others."""
    return Cat(bound, bound[-1] | absent, bound[-1] & ~absent).as_signed()


def _narrowed(difference: Value, width: int) -> Value:
    """The sign and the low bits, which is all of a difference of two words."""
    return Cat(difference[:width], difference[-1]).as_signed()


class Scorer(Component):
    """Holds one row's value against its bounds, every cycle.

    Members
    -------
    value, upper : In
    not_lower : In, the lower bound's complement. For a row of G·x <= h that is h itself, with no inverters.
    no_lower, no_upper : In(1), the row has no such bound
    active, at_upper, equal : In(1), the row's state, a cycle later
    priority : In, two cycles later
    limited : Out, a cycle later: the value within its bounds, or an active row's bound
    price : Out, a cycle later: half of an active row's multiplier, and else zero
    wrong : Out(1), two cycles later: the row is active, and its multiplier has the wrong sign
    key, above : Out, for the winner tree: the row's fault or zero, and whether it faces its upper bound
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        word = signed(timing.program.format.width)
        members = dict.fromkeys(("value", "not_lower", "upper"), In(word))
        members |= dict.fromkeys(("no_lower", "no_upper", "active", "at_upper", "equal"), In(1)) | {
            "priority": In(priority_bits(timing))
        }
        members |= {
            "limited": Out(word),
            "price": Out(word),
            "wrong": Out(1),
            "key": Out(key_bits(timing)),
            "above": Out(1),
        }
        super().__init__(members)

    def _weighted(self, size: Value) -> Value:
        """The size times the priority, as shifts and adds, most of which fall away where that is a constant."""
        terms = [Mux(bit, size, 0) << place for place, bit in enumerate(self.priority)]
        while len(terms) > 1:
            terms = [sum(terms[first + 1 : first + 2], terms[first]) for first in range(0, len(terms), 2)]
        return terms[0]

    def _limit(self, m: Module, over: Value, under: Value) -> None:
        value = register(m, "held_value", self.value)
        lower = ~register(m, "held_not_lower", self.not_lower, blank=True)
        upper = register(m, "held_upper", self.upper, blank=True)
        at_upper = Mux(self.active, self.at_upper, ~over[-1])
        at_bound = self.active | ~over[-1] | ~under[-1]
        m.d.comb += self.limited.eq(Mux(at_bound, Mux(at_upper, upper, lower), value))
        if self._timing.program.outputs.max() >= self._timing.program.rows:
            m.d.comb += self.price.eq(Mux(self.active, Mux(self.at_upper, over, ~under)[1:], 0))

    def _rank(self, m: Module, over: Value, under: Value) -> None:
        """A free row's fault is its excess over a bound. An active row's excess is its multiplier, so there the fault
        is the complement."""
        program = self._timing.program
        bits = program.key_bits
        above = Mux(self.active, self.at_upper, ~over[-1])
        fault = Signal(len(over), name="fault")
        m.d.comb += fault.eq(Mux(above, over, under) ^ self.active.replicate(len(over)))
        coarse = fault[program.key_drop : -1]
        size = register(m, "size", coarse[:bits])
        if len(coarse) > bits:
            size = size | register(m, "huge", coarse[bits:].any()).replicate(bits)

        def beyond_margin(excess: Value) -> Value:
            return ~excess[-1] & excess[program.margin_bits : -1].any()

        # Each side is tested on its own, which keeps the multiplexer above out of these long gates.
        violated = register(m, "violated", ~self.active & Mux(over[-1], beyond_margin(under), beyond_margin(over)))
        wrong = Mux(self.at_upper, beyond_margin(~over), beyond_margin(~under))
        m.d.comb += self.wrong.eq(register(m, "is_wrong", self.active & ~self.equal & wrong))
        at_fault = violated | self.wrong
        weighted = Signal(len(self.key) - 2, name="weighted")
        m.d.comb += weighted.eq(Mux(at_fault, self._weighted(size) if program.weighted else size, 0))
        key = Cat(at_fault, weighted, self.wrong)
        above = register(m, "faced_upper", above)
        if program.weighted:
            key = register(m, "weighted_key", key)
            above = register(m, "weighted_upper", above)
        m.d.comb += [self.key.eq(key), self.above.eq(above)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        width = len(self.value)
        over = register(m, "over", _narrowed(self.value - _widened(self.upper, self.no_upper), width))
        under = ~register(m, "not_under", _narrowed(self.value + _widened(self.not_lower, self.no_lower), width))
        self._limit(m, over, under)
        self._rank(m, over, under)
        return m


class _Entrant(NamedTuple):
    key: Value
    above: Value
    lane: Value


def _better_of(m: Module, name: str, pair: Sequence[_Entrant]) -> _Entrant:
    """The entrant with the greater key, a cycle later. Of equal keys the first wins."""
    later = pair[-1].key > pair[0].key if len(pair) > 1 else Const(0)
    fields = zip(_Entrant._fields, zip(*pair, strict=True), strict=True)
    return _Entrant(*(register(m, f"{name}_{field}", choose(later, values), blank=True) for field, values in fields))


def _best_of(finalists: Sequence[_Entrant]) -> _Entrant:
    """All pairs are compared at once. The key that it gives has only its lowest and its highest bit."""
    best = finalists[0]
    for place, entrant in enumerate(finalists[1:], 1):
        beats_earlier = Cat(entrant.key > earlier.key for earlier in finalists[:place]).all()
        best = _Entrant(*(Mux(beats_earlier, new, old) for new, old in zip(entrant, best, strict=True)))
    return best._replace(key=Cat(Cat(entrant.key[bit] for entrant in finalists).any() for bit in (0, -1)))


class WinnerTree(Component):
    """Finds the row with the greatest key, one level of pairs a cycle, and then the best of the last few.

    Members
    -------
    key_<lane>, above_<lane> : In
    takes, fold : In, when a fold's winner is at the last stage
    winner : Out, the row
    found, any_wrong : Out(1), whether any row is at fault, and whether that is a wrong multiplier
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        members = {"takes": In(1), "fold": In(span(timing.pivot_folds))}
        for lane in range(timing.scored_lanes):
            members |= {f"key_{lane}": In(key_bits(timing)), f"above_{lane}": In(1)}
        super().__init__(members | {"winner": Out(row_signature(timing)), "found": Out(1), "any_wrong": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        entrants = [
            _Entrant(
                getattr(self, f"key_{lane}"), getattr(self, f"above_{lane}"), Const(lane, self.winner.lane.shape())
            )
            for lane in range(timing.scored_lanes)
        ]
        for level in range(timing.tree_levels):
            pairs = [entrants[first : first + 2] for first in range(0, len(entrants), 2)]
            entrants = [_better_of(m, f"level_{level}_{number}", pair) for number, pair in enumerate(pairs)]
        folded = timing.pivot_folds > 1
        last = entrants[0] if folded else _best_of(entrants)
        best = Signal(len(last.key), reset_less=True)
        with m.If(self.takes & ((self.fold == 0) | (last.key > best) if folded else 1)):
            m.d.sync += [best.eq(last.key), self.winner.lane.eq(last.lane), self.winner.at_upper.eq(last.above)]
            m.d.sync += self.winner.fold.eq(self.fold)
        m.d.comb += [self.found.eq(best[0]), self.any_wrong.eq(best[-1])]
        return m
