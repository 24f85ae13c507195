"""The rows of one lane, with all the hardware that serves them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from amaranth import Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out, connect, flipped

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from .instructions import control_signature, multiplier_signature, span
from .lane import ColumnMemory, Lane
from .layout import Timing
from .parts import delay_line, register
from .scoring import Scorer

ROW_FLAGS = ("no_lower", "no_upper", "active", "at_upper")
MEMORY_PORTS = ("address", "factor_address", "stores", "store_address", "stores_factor", "store_factor_address")


def lane_rows(timing: Timing, lane: int) -> range:
    return range(lane, timing.program.rows, timing.layout.lanes)


class Rows(Component):
    """The rows of one lane: its arithmetic, its column memory, its scorer, and the registers of its outputs.

    Members
    -------
    control, broadcast, the column memory's ports : In, as all lanes get them
    scores, scored_fold : In, a cycle before a fold's value is in the sum
    coming_fold : In, `scored_fold` a cycle earlier
    tap_word : In
    choosing : In(1), the sums are the starts' merits, and count as violations of zero
    lower_<fold>, upper_<fold>, no_lower, no_upper, active, at_upper : In, of the rows that may switch
    multiplier : Out
    factor, state_word, overflowed, wrong, key, above : Out, as the lane, its memory and its scorer give them
    row_<n> : Out, the outputs among these rows and their multipliers
    """

    def __init__(self, timing: Timing, lane: int) -> None:
        self._timing = timing
        self._number = lane
        self._lane = Lane(timing)
        self._memory = ColumnMemory(timing, lane)
        self._scorer = Scorer(timing) if lane < timing.scored_lanes else None
        self.rows = lane_rows(timing, lane)
        self.pivot_rows = [row for row in self.rows if row < timing.program.pivotable]
        self.shown = sorted({out for out in timing.program.outputs.tolist() if out % timing.program.rows in self.rows})

        word = signed(timing.program.format.width)
        members = {"control": In(control_signature(timing)), "broadcast": In(word), "tap_word": In(word)}
        members |= {name: In(getattr(self._memory, name).shape()) for name in MEMORY_PORTS}
        members |= {"scores": In(1), "scored_fold": In(span(timing.folds)), "coming_fold": In(span(timing.folds))}
        members |= {"multiplier": Out(multiplier_signature(word.width)), "overflowed": Out(1), "choosing": In(1)}
        if self._scorer is not None:
            folds = len(self.pivot_rows)
            members |= {f"{side}_{fold}": In(word) for side in ("lower", "upper") for fold in range(folds)}
            members |= dict.fromkeys(ROW_FLAGS, In(folds)) | {"factor": Out(word), "state_word": Out(word)}
            members |= {"wrong": Out(1), "key": Out(len(self._scorer.key)), "above": Out(1)}
        super().__init__(members | {f"row_{output}": Out(word) for output in self.shown})

    def _by_fold(
        self, m: Module, name: str, fold: Value, options: Sequence[Value], absent: int, merit: int | None = None
    ) -> Value:
        """A register with the option of `fold`. A row that is only an output gets `absent`, and a merit `merit`."""
        padding = [Const(absent, options[0].shape())] * (self._timing.pivot_folds - len(options))
        chosen = choose(fold, [*options, *padding])
        if merit is not None and self._timing.program.starts:
            chosen = Mux(self._choosing, Const(merit, options[0].shape()), chosen)
        return register(m, name, chosen, blank=True)

    def _score(self, m: Module, scorer: Scorer, fold: list[Value]) -> None:
        program = self._timing.program
        m.submodules.scorer = scorer
        m.d.comb += scorer.value.eq(self._lane.value)
        folds = range(len(self.pivot_rows))
        not_lower = [~getattr(self, f"lower_{number}") for number in folds]
        upper = [getattr(self, f"upper_{number}") for number in folds]
        if program.starts:
            self._choosing = register(m, "is_choosing", self.choosing, copy=True)
        most = program.format.most
        m.d.comb += scorer.not_lower.eq(self._by_fold(m, "row_not_lower", fold[0], not_lower, most))
        m.d.comb += scorer.upper.eq(self._by_fold(m, "row_upper", fold[0], upper, most, merit=0))
        m.d.comb += scorer.no_lower.eq(self._by_fold(m, "row_no_lower", fold[0], list(self.no_lower), 0, merit=1))
        m.d.comb += scorer.no_upper.eq(self._by_fold(m, "row_no_upper", fold[0], list(self.no_upper), 0, merit=0))
        equal = [Const(int(program.equal[row]), 1) for row in self.pivot_rows]
        for name, bits in (("active", list(self.active)), ("at_upper", list(self.at_upper)), ("equal", equal)):
            m.d.comb += getattr(scorer, name).eq(self._by_fold(m, f"row_{name}", fold[1], bits, 0))
        priorities = [Const(int(program.priority[row]), len(scorer.priority)) for row in self.pivot_rows]
        m.d.comb += scorer.priority.eq(self._by_fold(m, "row_priority", fold[2], priorities, 0, merit=1))
        m.d.comb += [self.wrong.eq(scorer.wrong), self.key.eq(scorer.key), self.above.eq(scorer.above)]
        m.d.comb += [self.factor.eq(self._memory.factor), self.state_word.eq(self._lane.state_word)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        m.submodules.lane = lane = self._lane
        m.submodules.columns = memory = self._memory
        connect(m, flipped(self.control), lane.control)
        connect(m, lane.multiplier, flipped(self.multiplier))
        m.d.comb += [getattr(memory, name).eq(getattr(self, name)) for name in MEMORY_PORTS]
        m.d.comb += [lane.number.eq(self._number), lane.partial.eq(len(self.pivot_rows) < timing.pivot_folds)]
        m.d.comb += [
            lane.memory_word.eq(memory.own),
            lane.tap_word.eq(self.tap_word),
            lane.broadcast.eq(self.broadcast),
        ]
        m.d.comb += [memory.chosen.eq(lane.chosen), memory.entry.eq(lane.entry), self.overflowed.eq(lane.overflowed)]

        spread = timing.layout.lanes > 1
        folded = timing.pivot_folds > 1
        if self._scorer is not None:
            self._score(m, self._scorer, delay_line(m, "fold", self.coming_fold, 3, copy=spread and folded)[1:])
        for output in self.shown:
            priced, row = divmod(output, timing.program.rows)
            shows = register(
                m, f"shows_{output}", self.scores & (self.scored_fold == self.rows.index(row)), copy=spread
            )
            value = lane.value
            if self._scorer is not None and row in self.pivot_rows:
                shows = register(m, f"shows_limited_{output}", shows, copy=spread)
                value = self._scorer.price if priced else self._scorer.limited
            answer = Signal.like(value, name=f"value_{output}", reset_less=True)
            with m.If(shows):
                m.d.sync += answer.eq(value)
            m.d.comb += getattr(self, f"row_{output}").eq(answer)
        return m


def entry_words(timing: Timing, words: Sequence[Value], fold_bits: int) -> dict[int, dict[int, Value]]:
    """For each lane, the varying words of the first tableau by their key: the fold, and above it the column."""
    found: dict[int, dict[int, Value]] = defaultdict(dict)
    for (column, row), word in zip(timing.program.entry_places.tolist(), words, strict=True):
        fold, lane = divmod(row, timing.layout.lanes)
        found[lane][column << fold_bits | fold] = word
    return found
