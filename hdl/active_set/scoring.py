"""The test of the optimality conditions: each row against its bounds, and the choice of the row that enters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.units.kernels import choose

from .instructions import row_signature, span
from .layout import TREE_FAN_IN, Timing
from .parts import register


def priority_bits(timing: Timing) -> int:
    return int(timing.program.priority.max()).bit_length()


def key_bits(timing: Timing) -> int:
    """A key is a weighted violation, above a bit that says that there is one."""
    return 1 + timing.program.key_bits + (priority_bits(timing) if timing.program.weighted else 0)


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
    wrong : Out(1), two cycles later: the row is active, and its multiplier has the wrong sign
    key, above : Out, for the winner tree: a free row's violation or zero, and whether it is of the upper bound
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        word = signed(timing.program.format.width)
        members = dict.fromkeys(("value", "not_lower", "upper"), In(word))
        members |= dict.fromkeys(("no_lower", "no_upper", "active", "at_upper", "equal"), In(1)) | {
            "priority": In(priority_bits(timing))
        }
        members |= {"limited": Out(word), "wrong": Out(1), "key": Out(key_bits(timing)), "above": Out(1)}
        super().__init__(members)

    def _weighted(self, size: Value) -> Value:
        """The size times the priority, as shifts and adds, most of which fall away where that is a constant."""
        terms = [Mux(bit, size, 0) << place for place, bit in enumerate(self.priority)]
        while len(terms) > 1:
            terms = [sum(terms[first + 1 : first + 2], terms[first]) for first in range(0, len(terms), 2)]
        return terms[0]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._timing.program
        width = len(self.value)
        over = register(m, "over", _narrowed(self.value - _widened(self.upper, self.no_upper), width))
        not_under = register(m, "not_under", _narrowed(self.value + _widened(self.not_lower, self.no_lower), width))
        under = ~not_under
        value = register(m, "held_value", self.value)
        lower = ~register(m, "held_not_lower", self.not_lower)
        upper = register(m, "held_upper", self.upper)

        faces_upper = Signal()
        excess = Signal.like(over, name="excess")
        m.d.comb += faces_upper.eq(Mux(self.active, self.at_upper, ~over[-1]))
        m.d.comb += excess.eq(Mux(faces_upper, over, under))
        m.d.comb += self.limited.eq(Mux(self.active | ~excess[-1], Mux(faces_upper, upper, lower), value))

        beyond_margin = excess[program.margin_bits : -1]
        negative = excess[-1] & ~beyond_margin.all()
        m.d.comb += self.wrong.eq(register(m, "is_wrong", self.active & ~self.equal & negative))

        violated = register(m, "violated", ~self.active & ~excess[-1] & beyond_margin.any())
        coarse = excess[program.key_drop : -1]
        bits = program.key_bits
        size = coarse[:bits] | coarse[bits:].any().replicate(bits) if len(coarse) > bits else coarse
        above = register(m, "faced_upper", faces_upper)
        size = register(m, "size", size)
        key = Cat(violated, Mux(violated, size, 0))
        if program.weighted:
            key = register(m, "weighted", Cat(violated, Mux(violated, self._weighted(size), 0)), len(self.key))
            above = register(m, "weighted_upper", above)
        m.d.comb += [self.key.eq(key), self.above.eq(above)]
        return m


class _Entrant(NamedTuple):
    key: Value
    above: Value
    lane: Value


def _best_of(entrants: Sequence[_Entrant]) -> _Entrant:
    """All pairs are compared at once. Of equal keys the first wins."""
    beats = {(i, j): entrants[j].key > entrants[i].key for j in range(len(entrants)) for i in range(j)}
    if len(entrants) < 3:
        place = beats.get((0, 1), Const(0))
    elif len(entrants) == 3:
        place = Cat(beats[0, 1], beats[0, 2] & beats[1, 2])
    else:
        late = (beats[0, 2] & beats[1, 2]) | (beats[0, 3] & beats[1, 3])
        pairs = [
            _Entrant(*(Mux(beats[i, i + 1], b, a) for a, b in zip(*entrants[i : i + 2], strict=True))) for i in (0, 2)
        ]
        return _Entrant(*(Mux(late, b, a) for a, b in zip(*pairs, strict=True)))
    return _Entrant(*(choose(place, field) for field in zip(*entrants, strict=True)))


class WinnerTree(Component):
    """Finds the row with the greatest key, one level of four rows a cycle, and then the best of the folds.

    Members
    -------
    key_<lane>, above_<lane> : In
    takes, fold : In, when a fold's winner is at the last stage
    winner : Out, the row
    found : Out(1), whether any row is violated
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        members = {"takes": In(1), "fold": In(span(timing.pivot_folds))}
        for lane in range(timing.scored_lanes):
            members |= {f"key_{lane}": In(key_bits(timing)), f"above_{lane}": In(1)}
        super().__init__(members | {"winner": Out(row_signature(timing)), "found": Out(1)})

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
            groups = [entrants[first : first + TREE_FAN_IN] for first in range(0, len(entrants), TREE_FAN_IN)]
            entrants = [_best_of(group) for group in groups]
            if level + 1 < timing.tree_levels or timing.merges_folds:
                entrants = [
                    _Entrant(*(register(m, f"level_{level}_{n}_{name}", field) for name, field in e._asdict().items()))
                    for n, e in enumerate(entrants)
                ]
        (last,) = entrants
        best = Signal(key_bits(timing), reset_less=True)
        better = (self.fold == 0) | (last.key > best) if timing.pivot_folds > 1 else 1
        with m.If(self.takes & better):
            m.d.sync += [best.eq(last.key), self.winner.lane.eq(last.lane), self.winner.at_upper.eq(last.above)]
            m.d.sync += self.winner.fold.eq(self.fold)
        m.d.comb += self.found.eq(best[0])
        return m
