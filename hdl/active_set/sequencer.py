"""The sequencer of an active-set core. `reference/active_set/float_kernel.py` states the method that it follows."""

from __future__ import annotations

from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.ports import STATUS_BITS
from optigate.reference.support.runs import Status

from .instructions import Operation, Term, instruction_signature, pivot_signature, row_signature, span
from .layout import Timing
from .parts import register

_ROW_FIELDS = ("lane", "fold", "at_upper")


def _copy(target: Any, source: Any) -> list[Any]:
    return [getattr(target, name).eq(getattr(source, name)) for name in _ROW_FIELDS]


class Sequencer(Component):
    """Issues at most one instruction a cycle, and decides on each pivot.

        first step:  DIAGONAL, START, SETTLE, DECIDE
        a pivot:     COLUMN, ROOT, SCALE, (UPDATE, SQUARE) for each fold, SETTLE, DECIDE
        ratio test:  RESTORE, COLLECT, (PICK, TAKE, COMPARE) for each row, LAST_RATIO, LEAVE

    A pivot is a trial until DECIDE keeps it. Only a kept one is a step.

    Members
    -------
    start, limit : In, begins a solve of at most so many steps
    instruction, pivot : Out
    winner, found, any_wrong : In, the trial's scores
    small, spilt, overflow : In(1), its pivot is zero; it overflowed; an earlier sum did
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
        taken = "start found any_wrong small spilt overflow input_overflow infeasible drained waiting blocks"
        given = "tries kept switches activates collects takes unbounded entering_at_upper finishes busy done"
        members = dict.fromkeys(taken.split(), In(1)) | dict.fromkeys(given.split(), Out(1))
        members |= {"limit": In(steps), "winner": In(row), "next_row": In(row), "leaving": In(row)}
        members |= {"instruction": Out(instruction_signature(timing)), "pivot": Out(pivot_signature(timing))}
        super().__init__(members | {"status": Out(STATUS_BITS), "steps": Out(steps)})

        longest = max(timing.first_decision, timing.decision(scored=True), timing.candidate_period, timing.ratio_wait)
        self._timer = Signal(span(longest), name="timer", reset_less=True)
        self._root_timer = Signal(span(timing.earliest_scale), name="root_timer", reset_less=True)
        self._entering = row.create(path=("entering",))
        self._forced_row = row.create(path=("forced_row",))
        self._tried = Signal(name="tried")  # Whether the step in hand is a pivot, and not the first.
        self._ending = Signal(STATUS_BITS, name="ending")

    def _wait(self, m: Module, cycles: int, state: str, then: str) -> None:
        """Spend `cycles` in `state`, or go straight on to `then` if there are none."""
        m.d.sync += self._timer.eq(max(cycles - 1, 0))
        m.next = state if cycles else then

    def _waiting_state(self, m: Module, state: str, then: str) -> None:
        with m.State(state), m.If(self._timer == 0):
            m.next = then

    def _end(self, m: Module, status: Any) -> None:
        m.d.sync += self._ending.eq(status)
        m.next = "FINISH"

    def _begin_pivot(self, m: Module, row: Any, *, adds: bool, forced: bool = False, resumes: bool = False) -> None:
        pivot = self.pivot
        m.d.sync += [*_copy(pivot.row, row), pivot.adds.eq(adds), pivot.forced.eq(forced), pivot.resumes.eq(resumes)]
        m.d.sync += [pivot.fetch.eq(1), self.tries.eq(1), self._tried.eq(1)]
        m.d.sync += self.instruction.term.eq(Term.STORED if resumes else Term.CONSTANT)
        m.d.sync += self.instruction.count.eq(pivot.number if resumes else 0)
        m.next = "COLUMN"

    def _next_fold(self, m: Module, folds: int) -> Any:
        """Count a fold. Gives the context in which it was the last."""
        fold = self.instruction.fold
        m.d.sync += fold.eq(Mux(fold == folds - 1, 0, fold + 1))
        return m.If(fold == folds - 1)

    def _first_step(self, m: Module) -> None:
        timing = self._timing
        instruction = self.instruction
        varying = timing.first_terms > 1
        with m.State("IDLE"):
            m.d.sync += [self.pivot.number.eq(0), self._tried.eq(0), self.pivot.resumes.eq(0)]
            m.d.sync += [self._forced_row.lane.eq(0), self._forced_row.fold.eq(0)]
            m.d.sync += [instruction.term.eq(Term.CONSTANT), instruction.count.eq(0)]
            with m.If(self.start):
                m.d.sync += [self.busy.eq(1), self.done.eq(0), self.steps.eq(0)]
                self._wait(m, timing.front_wait, "FRONT_END", "DIAGONAL")
        self._waiting_state(m, "FRONT_END", "DIAGONAL")

        with m.State("DIAGONAL"):
            m.d.comb += [
                instruction.operation.eq(Operation.DIAGONAL),
                instruction.first.eq(instruction.term == Term.CONSTANT),
            ]
            m.d.comb += instruction.last.eq(instruction.term == Term.VARYING if varying else 1)
            m.d.sync += instruction.term.eq(Mux(instruction.last, Term.CONSTANT, Term.VARYING))
            with m.If(instruction.last), self._next_fold(m, timing.pivot_folds):
                m.next = "START"

        with m.State("START"):
            m.d.comb += [instruction.operation.eq(Operation.START), instruction.first.eq(instruction.count == 0)]
            m.d.comb += instruction.last.eq(instruction.count == len(timing.program.features) - 1)
            m.d.sync += instruction.count.eq(Mux(instruction.last, 0, instruction.count + 1))
            with m.If(instruction.last), self._next_fold(m, timing.folds):
                self._wait(m, timing.first_decision - timing.last_start - 1, "SETTLE", "DECIDE")

    def _column(self, m: Module) -> None:
        timing = self._timing
        instruction = self.instruction
        pivot = self.pivot
        last_first_term = Term.VARYING if timing.first_terms > 1 else Term.CONSTANT
        with m.State("COLUMN"):
            stored = instruction.term == Term.STORED
            following = Signal.like(instruction.count, name="following")
            m.d.comb += following.eq(instruction.count + stored)
            m.d.comb += instruction.operation.eq(Operation.COLUMN)
            m.d.comb += instruction.first.eq(pivot.resumes | (instruction.term == Term.CONSTANT))
            m.d.comb += instruction.last.eq(
                (stored | (instruction.term == last_first_term)) & (following == pivot.number)
            )
            with m.If(~instruction.last):
                m.d.sync += instruction.count.eq(following)
                m.d.sync += instruction.term.eq(
                    Mux(stored | (instruction.term == last_first_term), Term.STORED, Term.VARYING)
                )
            with m.Else():
                with m.If(~pivot.resumes):
                    m.d.sync += [instruction.term.eq(Term.CONSTANT), instruction.count.eq(0)]
                with self._next_fold(m, timing.folds):
                    self._wait(m, timing.column_pause - 1, "ROOT", "SCALE")

        with m.State("ROOT"), m.If((self._timer == 0) & (self._root_timer == 0)):
            m.next = "SCALE"

    def _trial(self, m: Module, scored: Signal) -> None:
        timing = self._timing
        instruction = self.instruction
        fold = instruction.fold
        whole = [instruction.first.eq(1), instruction.last.eq(1)]
        with m.State("SCALE"):
            m.d.comb += [instruction.operation.eq(Operation.SCALE), *whole]
            self._wait(m, int(timing.bypasses), "SKIP", "SCALE")
            with self._next_fold(m, timing.folds):
                self._wait(m, timing.first_update - timing.last_scale - 1, "SCALED", "UPDATE")
        self._waiting_state(m, "SKIP", "SCALE")
        self._waiting_state(m, "SCALED", "UPDATE")

        def settle() -> None:
            with self._next_fold(m, timing.folds):
                short, long = (timing.decision(scored=flag) - timing.last_update - 2 for flag in (False, True))
                m.d.sync += self._timer.eq(Mux(scored, long, short))
                m.next = "SETTLE"

        with m.State("UPDATE"):
            m.d.comb += [instruction.operation.eq(Operation.UPDATE), *whole]
            with m.If(fold < timing.pivot_folds):
                m.next = "SQUARE"
            with m.Else():
                settle()
        with m.State("SQUARE"):
            m.d.comb += [instruction.operation.eq(Operation.SQUARE), *whole]
            m.next = "UPDATE"
            settle()
        self._waiting_state(m, "SETTLE", "DECIDE")

    def _decide(self, m: Module, forcing: Signal, retries: Signal, exhausted: Signal, faulty: Signal) -> None:
        pivot = self.pivot
        forced_row = self._forced_row
        with m.State("DECIDE"):
            unsound = self.small | self.spilt
            m.d.sync += self.unbounded.eq(unsound)
            with m.If(self._tried & (self.overflow | faulty)):
                self._end(m, Status.OVERFLOW)
            with m.Elif(self._tried & pivot.adds & (unsound | self.any_wrong)):
                m.d.sync += self._ending.eq(
                    Mux(self.small, Status.INFEASIBLE, Mux(self.spilt, Status.OVERFLOW, Status.STEP_LIMIT))
                )
                m.next = "RESTORE"
            with m.Elif(self._tried & unsound):
                self._end(m, Mux(self.small, Status.DIVERGED, Status.OVERFLOW))
            with m.Else():
                m.d.sync += [self.steps.eq(self.steps + 1), pivot.number.eq(self.steps), self.kept.eq(self._tried)]
                with m.If(~forcing & ~retries & ~self.found):
                    self._end(m, Status.CONVERGED if self._timing.program.certifies else Status.STEP_LIMIT)
                with m.Elif(exhausted):
                    self._end(m, Status.STEP_LIMIT)
                with m.Elif(forcing):
                    self._begin_pivot(m, forced_row, adds=False, forced=True)
                    wraps = forced_row.lane == self._timing.layout.lanes - 1
                    m.d.sync += forced_row.lane.eq(Mux(wraps, 0, forced_row.lane + 1))
                    m.d.sync += forced_row.fold.eq(forced_row.fold + wraps)
                with m.Elif(retries):
                    self._begin_pivot(m, self._entering, adds=True, resumes=True)
                with m.Else():
                    self._begin_pivot(m, self.winner, adds=True)

    def _ratio_test(self, m: Module) -> None:
        timing = self._timing
        pivot = self.pivot
        with m.State("RESTORE"):
            m.d.comb += self.switches.eq(1)
            m.d.sync += [*_copy(self._entering, pivot.row), pivot.testing.eq(1)]
            m.next = "COLLECT"
        with m.State("COLLECT"):
            m.d.comb += self.collects.eq(1)
            m.next = "PICK"
        with m.State("PICK"):
            with m.If(self.waiting):
                m.next = "TAKE"
            with m.Else():
                self._wait(m, timing.ratio_wait - 1, "LAST_RATIO", "LEAVE")
        with m.State("TAKE"):
            m.d.comb += self.takes.eq(1)
            m.d.sync += [*_copy(pivot.row, self.next_row), pivot.fetch.eq(1)]
            self._wait(m, timing.candidate_period - 2, "COMPARE", "PICK")
        self._waiting_state(m, "COMPARE", "PICK")
        self._waiting_state(m, "LAST_RATIO", "LEAVE")
        with m.State("LEAVE"):
            m.d.sync += pivot.testing.eq(0)
            with m.If(self.blocks):
                self._begin_pivot(m, self.leaving, adds=False)
            with m.Else():
                m.next = "FINISH"

    def _finish(self, m: Module) -> None:
        with m.State("FINISH"), m.If(self.drained):
            m.d.comb += self.finishes.eq(1)
            ending = Mux(self.infeasible, Status.INFEASIBLE, Mux(self.overflow, Status.OVERFLOW, self._ending))
            m.d.sync += self.status.eq(Mux(self.input_overflow, Status.OVERFLOW, ending))
            m.d.sync += [self.busy.eq(0), self.done.eq(1)]
            m.next = "IDLE"

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        pivot = self.pivot
        m.d.sync += [pivot.fetch.eq(0), self.tries.eq(0), self.kept.eq(0)]
        m.d.sync += self._timer.eq(self._timer - (self._timer != 0))
        m.d.sync += self._root_timer.eq(
            Mux(self.tries, timing.earliest_scale - 3, self._root_timer - (self._root_timer != 0))
        )
        m.d.comb += [self.switches.eq(self.tries), self.activates.eq(self.tries & pivot.adds)]
        m.d.comb += self.entering_at_upper.eq(self._entering.at_upper)

        # What the next decision needs is ready long before it, so it waits in registers.
        forcing = register(m, "forcing", self.steps < timing.program.forced if timing.program.forced else 0)
        retries = register(m, "retries", self._tried & ~pivot.adds & ~pivot.forced)
        exhausted = register(m, "exhausted", self.steps + 1 >= self.limit)
        faulty = register(m, "faulty", self.input_overflow | self.infeasible)
        # After a row has left, the next is known without a choice: the entering one, or another that started active.
        scored = register(m, "scored", pivot.adds | (pivot.forced & ~forcing))
        with m.FSM(name="phase"):
            self._first_step(m)
            self._column(m)
            self._trial(m, scored)
            self._decide(m, forcing, retries, exhausted, faulty)
            self._ratio_test(m)
            self._finish(m)
        return m
