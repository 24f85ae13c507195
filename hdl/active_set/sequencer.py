"""The sequencer of an active-set core. `reference/active_set/float_kernel.py` states the method that it follows."""

from __future__ import annotations

from typing import Any

from amaranth import Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.ports import STATUS_BITS
from optigate.support.runs import Status

from .counters import ColumnTerms, Counter
from .instructions import Operation, Term, instruction_signature, pivot_signature, row_signature, start_shape
from .layout import Timing
from .parts import delay_line, register, times
from .states import States

_ROW_FIELDS = ("lane", "fold", "at_upper")


def _copy(target: Any, source: Any) -> list[Any]:
    return [getattr(target, name).eq(getattr(source, name)) for name in _ROW_FIELDS]


class Sequencer(Component):
    """Issues at most one instruction a cycle, and decides on each pivot.

        first step:  FRONT_END, MERIT, CHOOSE, DIAGONAL, START, DECIDE
        a pivot:     COLUMN, ROOT, SCALE, (UPDATE, SQUARE) for each fold, DECIDE
        ratio test:  RESTORE, COLLECT, (PICK, TAKE) for each row, LEAVE

    A pivot is a trial until DECIDE keeps it. Only a kept one is a step. Between two states, the sequencer waits for
    the pipeline.

    Members
    -------
    start, limit : In, begins a solve of at most so many steps
    instruction, pivot : Out
    winner, found, any_wrong : In, the trial's scores
    small, firm, far, overflowed : In(1), of its pivot, as the scalar unit gives them
    overflow : In(1), an earlier sum overflowed
    choosing, loads, chosen : Out, a start is being chosen; it just has been; its number
    input_overflow, infeasible : In(1), of the inputs alone
    drained : In(1), the first step has left the lanes
    tries, kept : Out(1), a trial begins; one was kept
    switches, activates, collects, takes, unbounded, waiting, next_row : to and from the active rows
    entering_at_upper, leaving, blocks : to and from the ratio test
    finishes : Out(1), in a solve's last cycle
    busy, done, status, steps : Out, as on the core
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        row = row_signature(timing)
        steps = range(timing.program.capacity + 1)
        taken = (
            "start found any_wrong small firm far overflowed overflow input_overflow infeasible drained waiting blocks"
        )
        given = (
            "choosing loads tries kept switches activates collects takes unbounded entering_at_upper finishes busy done"
        )
        members = dict.fromkeys(taken.split(), In(1)) | dict.fromkeys(given.split(), Out(1))
        members |= {"limit": In(steps), "winner": In(row), "next_row": In(row), "leaving": In(row)}
        members |= {"instruction": Out(instruction_signature(timing)), "pivot": Out(pivot_signature(timing))}
        super().__init__(
            members | {"status": Out(STATUS_BITS), "steps": Out(steps), "chosen": Out(start_shape(timing))}
        )

        self._entering = row.create(path=("entering",))
        self._forced_row = row.create(path=("forced_row",))
        self._tried = Signal(name="tried")  # Whether the step in hand is a pivot, and not the first.
        self._makes_room = Signal(name="makes_room")  # Whether it is that of a row that a ratio test has chosen.
        self._ending = Signal(STATUS_BITS, name="ending")
        self._accepts = Signal(name="accepts")  # High in a DECIDE that keeps the step in hand.
        self._begins = Signal(name="begins")  # High in the cycle before a pivot's first instruction.

    def _states(self, m: Module) -> States:
        timing = self._timing
        waits = dict.fromkeys(("IDLE", "FRONT_END", "DIAGONAL", "START", "COLUMN"), 0)
        waits |= {"ROOT": timing.column_pause - 2, "SCALE": int(timing.bypasses), "UPDATE": self._update_wait}
        waits |= {"SQUARE": 0, "DECIDE": max(self._start_wait, self._trial_wait(scored=True))}
        waits |= {"RESTORE": 0, "COLLECT": 0, "PICK": timing.candidate_period - 2, "TAKE": 0}
        waits |= {"MERIT": 0, "CHOOSE": timing.scored - 1} if timing.program.starts else {}
        return States(m, waits | {"LEAVE": timing.ratio_wait - 1, "FINISH": 0})

    @property
    def _start_wait(self) -> int:
        return self._timing.first_decision - self._timing.last_start - 1

    @property
    def _update_wait(self) -> int:
        return self._timing.first_update - self._timing.last_scale - 1

    def _trial_wait(self, *, scored: bool) -> int:
        return self._timing.decision(scored=scored) - self._timing.last_update - 1

    def _issue(self, m: Module, operation: Operation, terms: Any = None) -> None:
        """`terms` marks the ends of the sum. Without it, the sum has one term."""
        instruction = self.instruction
        m.d.comb += instruction.operation.eq(operation)
        m.d.comb += [instruction.first.eq(terms.first if terms else 1), instruction.last.eq(terms.last if terms else 1)]

    def _next_fold(self, m: Module, folds: int) -> Any:
        """Count a fold. Gives the context in which it was the last."""
        fold = self.instruction.fold
        m.d.sync += fold.eq(Mux(fold == folds - 1, 0, fold + 1) if self._timing.folds > 1 else 0)
        return m.If(fold == folds - 1)

    def _idle(self, m: Module, states: States) -> None:
        wait = self._timing.front_wait
        first = "MERIT" if self._timing.program.starts else "DIAGONAL"
        countdown = Signal(signed(wait.bit_length() + 1), name="front_countdown", reset_less=True)
        with states.during("IDLE"):
            m.d.sync += [self.pivot.number.eq(0), self._tried.eq(0), self.pivot.resumes.eq(0), countdown.eq(wait - 2)]
            m.d.sync += [self._forced_row.lane.eq(0), self._forced_row.fold.eq(0)]
            m.d.sync += [self._makes_room.eq(0), self.choosing.eq(1)]
            with m.If(self.start):
                m.d.sync += [self.busy.eq(1), self.done.eq(0), self.steps.eq(0)]
                states.go("FRONT_END" if wait else first)
            with m.Else():
                states.go("IDLE")
        with states.during("FRONT_END"):
            m.d.sync += countdown.eq(countdown - 1)
            with m.If(countdown[-1]):
                states.go(first)
            with m.Else():
                states.go("FRONT_END")

    def _sums(self, m: Module, states: States, state: str, terms: Any, folds: int, then: tuple[str, int]) -> None:
        """Stay in `state` for a sum of `terms` in each of `folds`, and `then` go to a state after a wait."""
        m.d.comb += terms.runs.eq(1)
        self._issue(m, Operation[state], terms)
        with m.If(terms.last):
            with self._next_fold(m, folds):
                states.go(*then)
            with m.Else():
                states.go(state)
        with m.Else():
            states.go(state)

    def _choice(self, m: Module, states: States, features: Counter) -> None:
        timing = self._timing
        with states.during("MERIT"):
            m.d.comb += self.instruction.count.eq(features.count)
            self._sums(m, states, "MERIT", features, timing.merit_folds, ("CHOOSE", timing.scored - 1))
        with states.during("CHOOSE"):
            place = times(self.winner.fold, timing.layout.lanes, timing.pivot_folds) + self.winner.lane
            m.d.sync += [self.chosen.eq(Mux(self.found, place + 1, 0)), self.choosing.eq(0)]
            states.go("DIAGONAL")
        m.d.sync += self.loads.eq(states["CHOOSE"])

    def _first_step(self, m: Module, states: States) -> None:
        timing = self._timing
        m.submodules.diagonal_terms = terms = Counter(timing.first_terms)
        m.submodules.features = features = Counter(len(timing.program.features))
        if timing.program.starts:
            self._choice(m, states, features)
        with states.during("DIAGONAL"):
            m.d.comb += self.instruction.term.eq(Mux(terms.first, Term.CONSTANT, Term.VARYING))
            self._sums(m, states, "DIAGONAL", terms, timing.pivot_folds, ("START", 0))
        with states.during("START"):
            m.d.comb += self.instruction.count.eq(features.count)
            self._sums(m, states, "START", features, timing.folds, ("DECIDE", self._start_wait))

    def _column(self, m: Module, states: States, retries: Value) -> None:
        timing = self._timing
        m.submodules.column_terms = terms = ColumnTerms(timing)
        m.d.comb += [terms.stored.eq(Mux(self.pivot.testing, self.pivot.number, self.steps)), terms.resumes.eq(retries)]
        with states.during("COLUMN"):
            m.d.comb += [self.instruction.term.eq(terms.term), self.instruction.count.eq(terms.count)]
            self._sums(m, states, "COLUMN", terms, timing.folds, ("ROOT", timing.column_pause - 2))

        rooted = Signal()
        root_comes = delay_line(m, "tries", self.tries, timing.earliest_scale - 3, reset=True)[-1]
        m.d.sync += rooted.eq(root_comes | (rooted & ~self.tries))
        with states.during("ROOT"):
            with m.If(rooted):
                states.go("SCALE")
            with m.Else():
                states.go("ROOT")

    def _trial(self, m: Module, states: States, scored: Value) -> None:
        timing = self._timing

        def after_fold() -> None:
            with self._next_fold(m, timing.folds):
                with m.If(scored):
                    states.go("DECIDE", self._trial_wait(scored=True))
                with m.Else():
                    states.go("DECIDE", self._trial_wait(scored=False))
            with m.Else():
                states.go("UPDATE")

        with states.during("SCALE"):
            self._issue(m, Operation.SCALE)
            with self._next_fold(m, timing.folds):
                states.go("UPDATE", self._update_wait)
            with m.Else():
                states.go("SCALE", int(timing.bypasses))
        with states.during("UPDATE"):
            self._issue(m, Operation.UPDATE)
            with m.If(self.instruction.fold < timing.pivot_folds if timing.folds > timing.pivot_folds else 1):
                states.go("SQUARE")
            with m.Else():
                after_fold()
        with states.during("SQUARE"):
            self._issue(m, Operation.SQUARE)
            after_fold()

    def _decide(self, m: Module, states: States, known: Value) -> None:
        """With `known`, a next pivot is due whatever the scores say. Only the trial's flags and scores come late."""
        entered = register(m, "entered", self._tried & self.pivot.adds)
        faulty = register(m, "faulty", self._tried & (self.input_overflow | self.infeasible))
        singular = register(m, "singular", self._tried & self.small)
        exhausted = register(m, "exhausted", self.steps + 1 >= self.limit)
        unsound = singular | (self._tried & self.overflowed)
        failed = faulty | (self._tried & self.overflow)
        far = entered & self.far
        bold = (self.steps < self._timing.program.bold_steps) & self.firm
        cautious = register(m, "cautious", self._tried & self.pivot.adds & ~bold)
        rejected = unsound | far | (cautious & self.any_wrong)
        optimal = ~known & ~self.found
        with states.during("DECIDE"):
            m.d.sync += self.unbounded.eq(unsound)
            with m.If(failed):
                m.d.sync += self._ending.eq(Status.OVERFLOW)
            with m.Elif(singular):
                m.d.sync += self._ending.eq(Mux(entered, Status.INFEASIBLE, Status.DIVERGED))
            with m.Elif(far):
                m.d.sync += self._ending.eq(Status.INFEASIBLE)
            with m.Elif(unsound):
                m.d.sync += self._ending.eq(Status.OVERFLOW)
            with m.Elif(optimal & ~rejected & self._timing.program.certifies):
                m.d.sync += self._ending.eq(Status.CONVERGED)
            with m.Else():
                m.d.sync += self._ending.eq(Status.STEP_LIMIT)

            m.d.comb += self._accepts.eq(~failed & ~rejected)
            with m.If(~failed & rejected & entered):
                states.go("RESTORE")
            with m.Elif(failed | rejected | optimal | exhausted):
                states.go("FINISH")
            with m.Else():
                m.d.comb += self._begins.eq(1)

    def _ratio_test(self, m: Module, states: States) -> None:
        timing = self._timing
        with states.during("RESTORE"):
            m.d.sync += [*_copy(self._entering, self.pivot.row), self.pivot.testing.eq(1)]
            states.go("COLLECT")
        with states.during("COLLECT"):
            m.d.comb += self.collects.eq(1)
            states.go("PICK")
        with states.during("PICK"):
            with m.If(self.waiting):
                states.go("TAKE")
            with m.Else():
                states.go("LEAVE", timing.ratio_wait - 1)
        with states.during("TAKE"):
            m.d.comb += self.takes.eq(1)
            states.go("PICK", timing.candidate_period - 2)
        with states.during("LEAVE"):
            m.d.sync += self.pivot.testing.eq(0)
            with m.If(self.blocks):
                m.d.comb += self._begins.eq(1)
            with m.Else():
                states.go("FINISH")

    def _next_pivot(self, m: Module, states: States, forcing: Value, retries: Value) -> None:
        """The pivot's registers are loaded even if the solve then ends, which keeps the scores out of their enables."""
        pivot = self.pivot
        with m.If(self._accepts | states["LEAVE"] | states["TAKE"]):
            with m.If(states["TAKE"]):
                m.d.sync += _copy(pivot.row, self.next_row)
            with m.Elif(states["LEAVE"]):
                m.d.sync += _copy(pivot.row, self.leaving)
            with m.Elif(forcing):
                m.d.sync += _copy(pivot.row, self._forced_row)
            with m.Elif(retries):
                m.d.sync += _copy(pivot.row, self._entering)
            with m.Else():
                m.d.sync += _copy(pivot.row, self.winner)
        with m.If(self._accepts):
            m.d.sync += [self.steps.eq(self.steps + 1), pivot.number.eq(self.steps), self._tried.eq(1)]
            m.d.sync += [pivot.forced.eq(forcing), pivot.resumes.eq(retries), self._makes_room.eq(0)]
            m.d.sync += pivot.adds.eq(~forcing & (retries | ~self.any_wrong))
        with m.If(states["LEAVE"]):
            m.d.sync += [pivot.adds.eq(0), pivot.resumes.eq(0), self._makes_room.eq(1)]
        m.d.sync += self.kept.eq(self._accepts & self._tried)
        m.d.sync += [self.tries.eq(self._begins), pivot.fetch.eq(self._begins | states["TAKE"])]
        with m.If(self._begins):
            states.go("COLUMN")

        if self._timing.program.forced:
            row = self._forced_row
            wraps = row.lane == self._timing.layout.lanes - 1
            with m.If(self.tries):
                m.d.sync += [row.lane.eq(Mux(wraps, 0, row.lane + 1)), row.fold.eq(row.fold + wraps)]

    def _finish(self, m: Module, states: States) -> None:
        with states.during("FINISH"):
            with m.If(self.drained):
                m.d.comb += self.finishes.eq(1)
                ending = Mux(self.infeasible, Status.INFEASIBLE, Mux(self.overflow, Status.OVERFLOW, self._ending))
                m.d.sync += self.status.eq(Mux(self.input_overflow, Status.OVERFLOW, ending))
                m.d.sync += [self.busy.eq(0), self.done.eq(1)]
                states.go("IDLE")
            with m.Else():
                states.go("FINISH")

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        forced = self._timing.program.forced
        pivot = self.pivot
        states = self._states(m)
        m.d.comb += [self.switches.eq(self.tries | states["RESTORE"]), self.activates.eq(self.tries & pivot.adds)]
        m.d.comb += self.entering_at_upper.eq(self._entering.at_upper)

        # What the next decision needs is ready long before it, so it waits in registers.
        forcing = register(m, "forcing", self.steps < forced if forced else 0)
        retries = register(m, "retries", self._makes_room)
        # The next row may be known without a choice: one that had to wait for room, or another that started active.
        known = register(m, "known", forcing | retries)
        self._idle(m, states)
        self._first_step(m, states)
        self._column(m, states, retries)
        self._trial(m, states, ~known)
        self._decide(m, states, known)
        self._ratio_test(m, states)
        self._next_pivot(m, states, forcing, retries)
        self._finish(m, states)
        return m
