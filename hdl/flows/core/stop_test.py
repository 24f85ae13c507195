"""The stop test and the status of a solve, from the units' flags."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, Module, Signal, Value
from amaranth.lib.wiring import In, Out

from optigate.hdl.block import register
from optigate.hdl.component import Component
from optigate.hdl.flows.schedule.placement import FLAG_FAN_IN
from optigate.hdl.flows.units.kernels import wire
from optigate.hdl.ports import STATUS_BITS
from optigate.support.runs import Status


def drive_status(
    m: Module, status: Signal, *, infeasible: Value, indefinite: Value, overflow: Value, settled: Value
) -> None:
    """The gravest of the ways in which a solve can end."""
    with m.If(infeasible):
        m.d.comb += status.eq(Status.INFEASIBLE.value)
    with m.Elif(indefinite):
        m.d.comb += status.eq(Status.DIVERGED.value)
    with m.Elif(overflow):
        m.d.comb += status.eq(Status.OVERFLOW.value)
    with m.Elif(settled):
        m.d.comb += status.eq(Status.CONVERGED.value)
    with m.Else():
        m.d.comb += status.eq(Status.STEP_LIMIT.value)


def _gathered(m: Module, name: str, flags: Value, enable: Value | None = None) -> Value:
    """Whether any of `flags` was set a cycle ago, or when `enable` was last high."""
    if not len(flags):
        return Const(0)
    groups = Cat(flags[low : low + FLAG_FAN_IN].any() for low in range(0, len(flags), FLAG_FAN_IN))
    return register(m, f"{name}_groups", groups, enable).any()


class StopTest(Component):
    """The stop test: leaves the loop when the last step moved no state by the threshold, or lost its minimum.

    It also gives the status: 0 converged, 1 step limit, 2 overflow, 3 diverged, 4 infeasible. An overflow counts if it
    was in the last whole step or outside the loop.

    Members
    -------
    begun, step_begins, deciding : In(1), from the `Sequencer`
    moving, indefinite, infeasible : In
        The flags of the changes, the pivots and the slacks.
    update_overflow, tail_overflow, other_overflow : In
        The overflow flags of the update, of its tail, and of the other phases.
    leave, verdict, spilt : Out, to the `Sequencer`
    """

    def __init__(self, *, gives_up: bool = False, **flag_counts: int) -> None:
        """With `gives_up`, a case that is known to be infeasible leaves after one step."""
        self._gives_up = gives_up
        members = {"begun": In(1), "step_begins": In(1), "deciding": In(1)}
        members |= {name: In(count) for name, count in flag_counts.items()}
        super().__init__(members | {"leave": Out(1), "verdict": Out(STATUS_BITS), "spilt": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        if len(self.moving):
            moving = _gathered(m, "moving", self.moving) if len(self.moving) > FLAG_FAN_IN else self.moving.any()
            settled = wire(m, self.begun & ~moving, name="settled")
            converged = register(m, "converged", settled, self.deciding)
        else:  # A stream has no stop test, and makes one step.
            settled = Const(0)
            converged = Const(1)
        # The update's flags are taken as the next step begins, since a step that is left early spoils them.
        lost = Const(0)
        if len(self.indefinite):
            lost = register(m, "lost", self.begun & _gathered(m, "indefinite", self.indefinite, self.step_begins))
        in_update = _gathered(m, "update_overflow", self.update_overflow, self.step_begins)
        in_tail = _gathered(m, "tail_overflow", self.tail_overflow)
        elsewhere = _gathered(m, "other_overflow", self.other_overflow)
        infeasible = _gathered(m, "infeasible", self.infeasible)
        m.d.comb += self.leave.eq(settled | lost | (self.begun & infeasible) if self._gives_up else settled | lost)
        m.d.comb += self.spilt.eq((self.begun & (in_update | in_tail)) | elsewhere)
        drive_status(m, self.verdict, infeasible=infeasible, indefinite=lost, overflow=self.spilt, settled=converged)
        return m
