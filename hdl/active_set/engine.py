"""The pivoting engine: the sequencer, the lanes, the winner tree and the scalar unit, wired together."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal, signed
from amaranth.lib.wiring import In, Out, connect, flipped

from optigate.hdl.component import Component
from optigate.hdl.ports import STATUS_BITS

from .active_rows import ActiveRows
from .decoder import Decoder
from .inputs import tap_members, tap_words
from .instructions import multiplier_signature
from .layout import Timing
from .parts import delay_line, gathered, register, selected
from .rows import MEMORY_PORTS, Rows, entry_words
from .scalar import ScalarUnit
from .scoring import WinnerTree
from .sequencer import Sequencer

_WRONG_STAGE = 3  # From the decoder's `scores` to the scorers' `wrong`: the sum, and their own two registers.


def _wire(m: Module, source: Any, target: Any, *names: str) -> None:
    """Drive each of the named ports of `target` from the port of that name of `source`."""
    m.d.comb += [getattr(target, name).eq(getattr(source, name)) for name in names]


class Engine(Component):
    """Solves the tableau whose words are on its taps. Its multipliers lie outside it, so that they can be shared.

    Members
    -------
    start, limit, busy, done, status, steps, stepped : as on the core
    finishes : Out(1), in a solve's last cycle
    input_overflow, infeasible, and the taps : In, from the input stage
    scalar_multiplier, lane_multiplier_<n> : Out
    row_<n> : Out, the value of each row that is an output
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        program = timing.program
        word = program.format.width
        steps = range(program.capacity + 1)
        self._users = ["scalar_multiplier", *(f"lane_multiplier_{lane}" for lane in range(timing.layout.lanes))]
        members = dict.fromkeys(("start", "input_overflow", "infeasible"), In(1)) | {"limit": In(steps)}
        members |= dict.fromkeys(("busy", "done", "stepped", "finishes"), Out(1)) | {
            "status": Out(STATUS_BITS),
            "steps": Out(steps),
        }
        members |= tap_members(program, In) | dict.fromkeys(self._users, Out(multiplier_signature(word)))
        super().__init__(members | {f"row_{row}": Out(signed(word)) for row in sorted(set(program.outputs.tolist()))})
        self.multipliers = [getattr(self, name) for name in self._users]

    def _lanes(self, m: Module, decoder: Decoder, active: ActiveRows) -> list[Rows]:
        timing = self._timing
        program = timing.program
        varying = entry_words(timing, tap_words(self, program, "entries"), len(decoder.entry_fold))
        bounds = {side: tap_words(self, program, side) for side in ("lower", "upper")}
        lanes = [Rows(timing, lane) for lane in range(timing.layout.lanes)]
        for number, lane in enumerate(lanes):
            m.submodules[f"rows_{number}"] = lane
            lane.remark = "Rows " + ", ".join(map(str, lane.rows))
            connect(m, decoder.control, lane.control)
            connect(m, lane.multiplier, flipped(self.multipliers[1 + number]))
            _wire(m, decoder, lane, "broadcast", "scores", "scored_fold", "coming_fold", *MEMORY_PORTS)
            if varying[number]:
                key = Cat(decoder.entry_fold, decoder.entry_column)
                m.d.comb += lane.tap_word.eq(selected(m, f"entry_{number}", key, varying[number], len(lane.tap_word)))
            for fold, row in enumerate(lane.pivot_rows):
                m.d.comb += [getattr(lane, f"{side}_{fold}").eq(words[row]) for side, words in bounds.items()]
                m.d.comb += [lane.active[fold].eq(active.active[row]), lane.at_upper[fold].eq(active.at_upper[row])]
                m.d.comb += [lane.no_lower[fold].eq(self.no_lower[row]), lane.no_upper[fold].eq(self.no_upper[row])]
            _wire(m, lane, self, *(f"row_{output}" for output in lane.shown))
        return lanes

    def _scores(self, m: Module, decoder: Decoder, lanes: list[Rows], active: ActiveRows, sequencer: Sequencer) -> None:
        timing = self._timing
        m.submodules.tree = tree = WinnerTree(timing)
        for number, lane in enumerate(lanes):
            m.d.comb += [getattr(tree, f"key_{number}").eq(lane.key), getattr(tree, f"above_{number}").eq(lane.above)]
        m.d.comb += active.wrong_lanes.eq(Cat(lane.wrong for lane in lanes))
        winner_stage = timing.keyed + timing.won
        longest = max(winner_stage, _WRONG_STAGE)
        scores = delay_line(m, "scores", decoder.scores & (decoder.scored_fold < timing.pivot_folds), longest)
        fold = delay_line(m, "scored_fold", decoder.scored_fold, longest)
        m.d.comb += [active.scores.eq(scores[_WRONG_STAGE]), active.scored_fold.eq(fold[_WRONG_STAGE])]
        m.d.comb += [tree.takes.eq(scores[winner_stage]), tree.fold.eq(fold[winner_stage])]
        connect(m, tree.winner, sequencer.winner)
        _wire(m, tree, sequencer, "found", "any_wrong")
        m.d.comb += [lane.choosing.eq(sequencer.choosing) for lane in lanes]

    def _scalar(self, m: Module, decoder: Decoder, lanes: list[Rows], sequencer: Sequencer) -> ScalarUnit:
        timing = self._timing
        program = timing.program
        width = program.format.width
        pivot = sequencer.pivot
        m.submodules.scalar = scalar = ScalarUnit(timing)
        connect(m, pivot, scalar.pivot, decoder.pivot)
        connect(m, scalar.multiplier, flipped(self.multipliers[0]))
        connect(m, scalar.leaving, sequencer.leaving)
        _wire(m, sequencer, scalar, "entering_at_upper", "unbounded")
        _wire(m, scalar, sequencer, "small", "firm", "far", "blocks")
        _wire(m, scalar, decoder, "root", "move")
        m.d.comb += scalar.forgets.eq(sequencer.collects)
        m.d.comb += scalar.word.eq(gathered(m, "state_word", [lane.state_word for lane in lanes], timing.gather))
        m.d.comb += decoder.factor.eq(gathered(m, "factor", [lane.factor for lane in lanes], timing.gather))

        # A row that starts active is held at zero, which is what the selector gives for any key without a word.
        key = Cat(pivot.row.lane, pivot.row.fold, pivot.row.at_upper, *[pivot.forced] * bool(program.forced))
        bounds = {}
        for at_upper, side in enumerate(("lower", "upper")):
            for row, word in enumerate(tap_words(self, program, side)):
                fold, lane = divmod(row, timing.layout.lanes)
                bounds[(at_upper << len(pivot.row.fold) | fold) << len(pivot.row.lane) | lane] = word
        m.d.comb += scalar.bound.eq(selected(m, "bound", key, bounds, width))
        features = dict(enumerate(tap_words(self, program, "features")))
        m.d.comb += decoder.feature.eq(selected(m, "feature", decoder.feature_key, features, width))
        return scalar

    def _flags(self, m: Module, decoder: Decoder, lanes: list[Rows], scalar: ScalarUnit, sequencer: Sequencer) -> None:
        """An overflow in a trial only spoils the trial. Any other spoils the solve."""
        stage = 1 + self._timing.gather
        overflows = gathered(m, "overflows", [lane.overflowed for lane in lanes], self._timing.gather)
        in_trial = delay_line(m, "in_trial", decoder.checks_trial, stage)[-1]
        ends_start = delay_line(m, "ends_start", decoder.ends_start, stage, reset=True)[-1]
        trial = Signal(name="trial_overflowed")
        m.d.sync += trial.eq(~sequencer.tries & (trial | (overflows & in_trial)))
        m.d.comb += sequencer.overflowed.eq(trial | scalar.overflowed)
        m.d.sync += sequencer.overflow.eq(self.busy & (sequencer.overflow | (overflows & ~in_trial)))
        m.d.sync += sequencer.drained.eq(self.busy & (sequencer.drained | ends_start))
        m.d.comb += self.stepped.eq(register(m, "first_stepped", ends_start, reset=True) | sequencer.kept)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        m.submodules.sequencer = sequencer = Sequencer(timing)
        m.submodules.decoder = decoder = Decoder(timing)
        m.submodules.active_rows = active = ActiveRows(timing)
        _wire(m, self, sequencer, "start", "limit", "input_overflow", "infeasible")
        _wire(m, sequencer, self, "finishes", "busy", "done", "status", "steps")
        connect(m, sequencer.instruction, decoder.instruction)

        _wire(m, sequencer.pivot.row, active.row, "lane", "fold", "at_upper")
        _wire(m, sequencer, active, "switches", "activates", "collects", "takes", "unbounded", "loads")
        _wire(m, active, sequencer, "waiting")
        m.d.comb += [active.start.eq(sequencer.chosen), decoder.start.eq(sequencer.chosen)]
        connect(m, active.next_row, sequencer.next_row)
        m.d.comb += active.clears.eq(~self.busy)

        lanes = self._lanes(m, decoder, active)
        scored = lanes[: timing.scored_lanes]
        self._scores(m, decoder, scored, active, sequencer)
        scalar = self._scalar(m, decoder, scored, sequencer)
        self._flags(m, decoder, lanes, scalar, sequencer)
        return m
