"""Any candidate, with a supervisor between its solver and the core's ports."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from optigate.figures.page import Page
from optigate.fixedpoint.supervisor.lowering import lower_supervisor, output_formats, parameter_formats
from optigate.fixedpoint.supervisor.program import Supervisor
from optigate.fixedpoint.vector import Vector
from optigate.hdl.active_set.inputs import front_schedule
from optigate.hdl.flows.estimate import Cost
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.hardware import Hardware, Logic
from optigate.hdl.interface import Interface
from optigate.hdl.names import Names
from optigate.hdl.supervisor.generate import most_steps, supervised_hardware, supervised_logic, with_supervisor
from optigate.hdl.supervisor.sequencer import Phases
from optigate.methods.candidate import Candidate, digest_of
from optigate.methods.results import Inputs
from optigate.problem.declarations import Deadline
from optigate.problem.model import Cases, count, pick
from optigate.problem.sampling import design_cases
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs

from .core import SupervisedCore, SupervisedProgram
from .deadline import cycles_to_end, planned_mhz, smallest_in_time, telling_cases
from .notes import supervisor_notes

_DRAWS = 256  # That the stages are sized on.
_STAGE_SHARE = 12  # A stage may take one in this many of the multipliers, and at least one.
_NO_INTERLEAVING = "an interleaved core has many cases in flight, so it takes no deadline, fallback, keep or codes"


def supervised(solver: Candidate) -> Candidate:
    """`solver` with a supervisor, if the request asks for anything that needs one."""
    return SupervisedCandidate(solver) if solver.problem.supervision or solver.solver.deadline else solver


class SupervisedCandidate(Candidate):
    """The `bare` candidate is tuned as if it were alone. Only its multipliers are chosen again."""

    def __init__(self, bare: Candidate) -> None:
        super().__init__(bare.request)
        self._bare = bare
        self.warnings = bare.warnings
        if "--interleave" in self.request.needs:
            raise OptigateError(_NO_INTERLEAVING)

    @property
    def bare(self) -> Candidate:
        return self._bare

    @cached_property
    def deadline(self) -> int | None:
        asked = self.solver.deadline
        return Deadline.of(asked).cycles_at(1e6 * planned_mhz(self.request.board)) if asked else None

    @cached_property
    def _typical(self) -> Cases:
        inputs = self.checker.drawn_from
        return design_cases(inputs, _DRAWS) if inputs else self.checker.cases(None)

    @cached_property
    def _ports(self) -> Interface:
        """The interface, but for its step limit and its digest."""
        problem, own = self.problem, self._bare.core.interface
        supervision = problem.supervision
        inputs = [(name, self._typical[name].shape[1], form) for name, form in self._formats.items()]
        formats = output_formats(problem, own.outputs, self._typical)
        named = Interface.named(
            problem.name,
            [port for port in inputs if port[0] not in supervision.kept],
            [(vector.name, vector.size, form) for vector, form in zip(own.outputs, formats, strict=True)],
            **{key: getattr(own, key) for key in ("step_limit", "threshold", "threshold_format", "streams", "digest")},
        )
        return replace(
            named,
            inputs=tuple(replace(vector, codes=supervision.input_codes.get(vector.name)) for vector in named.inputs),
            outputs=tuple(replace(v, codes=c) for v, c in zip(named.outputs, supervision.output_codes, strict=True)),
        )

    @cached_property
    def _formats(self) -> dict[str, Any]:
        return parameter_formats(self.problem, self._bare.core.interface.inputs, self._typical, self.tolerance)

    @cached_property
    def supervisor(self) -> Supervisor:
        solver = self._bare.core
        names = Names()
        kept = [
            Vector(name, names.new(f"kept_{name}"), len(value), self._formats[name])
            for name, value in self.problem.supervision.resets.items()
        ]
        answers = solver.run(self._typical).x if kept else np.zeros((0, 0))
        own = solver.interface.inputs, solver.interface.outputs
        return lower_supervisor(
            self.problem, (self._ports.inputs, kept), self._ports.outputs, own, self._typical, answers
        )

    @property
    def _multipliers(self) -> int:
        return self.solver.multipliers or self.request.board.dsps

    @cached_property
    def _schedules(self) -> dict[str, Schedule]:
        board = self.request.board
        budget = Budget(max(self._multipliers // _STAGE_SHARE, 1), board.family.multiplier_bits, board.units)
        return {name: front_schedule(stage.program, budget) for name, stage in self.supervisor.stages.items()}

    @cached_property
    def _phases(self) -> Phases:
        """Without the deadline."""
        return Phases(**{name: schedule.cycles(1) for name, schedule in self._schedules.items()})

    @cached_property
    def _telling_cases(self) -> Cases:
        return telling_cases(self._bare)

    def _cost_with(self, solver: Candidate) -> Cost:
        return with_supervisor(solver.cost, self.supervisor, self._schedules)

    @cached_property
    def _solver(self) -> Candidate:
        """The bare candidate on the multipliers that the stages leave, and no more of them than a deadline needs."""
        taken = sum(schedule.multipliers for schedule in self._schedules.values())
        left = self._multipliers - taken
        usual = self._bare
        if usual.cost.dsps > left:
            if left < 1:
                raise OptigateError(
                    f"codes, fallback and keep take {taken} multipliers here, which leaves the solver none"
                )
            usual = usual.at(multipliers=left)
        if self.deadline is None:
            return usual

        def fits(solver: Candidate) -> bool:
            return self.board_holds(self._cost_with(solver))

        return smallest_in_time(usual, max(left, 1), self.deadline - self._phases.overhead, self._telling_cases, fits)

    @cached_property
    def cycles_needed(self) -> int | None:
        if self.deadline is None:
            return None
        return int(self._phases.cycles(cycles_to_end(self._solver, self._telling_cases)).max())

    def _deadline_text(self, cycles: int) -> str:
        """A number of cycles, with its time if the deadline is one."""
        mhz = planned_mhz(self.request.board)
        timed = self.solver.deadline and Deadline.of(self.solver.deadline).seconds
        return f"{cycles} cycles" + (f" ({np.ceil(100 * cycles / mhz) / 100:g}us at {mhz:g} MHz)" if timed else "")

    @property
    def missed_deadline(self) -> str | None:
        if self.deadline is None or self.cycles_needed is None or self.cycles_needed <= self.deadline:
            return None
        return (
            f"the slowest known case misses the deadline of {self._deadline_text(self.deadline)}; "
            f"a deadline of {self._deadline_text(self.cycles_needed)} would be met, and narrower ranges need fewer"
        )

    def _check_deadline(self, deadline: int) -> None:
        """A solver that can start warm may be done in one step."""
        hardware = self._solver.core.hardware
        cycles = cycles_to_end(self._solver, self._telling_cases)
        least = int(self._phases.cycles(hardware.cycles(1) if hardware.exact_cycles else cycles[cycles > 0].min()))
        if deadline < least:
            raise OptigateError(
                f"deadline: {self._deadline_text(deadline)} is too short for any answer, since the quickest takes "
                f"{least}; the slowest known case needs {self._deadline_text(self.cycles_needed or least)}"
            )
        if missed := self.missed_deadline:
            self.warn(missed)

    @cached_property
    def core(self) -> SupervisedCore:
        if self.deadline is not None:
            self._check_deadline(self.deadline)
        solver = self._solver.core
        phases = replace(self._phases, deadline=self.deadline)
        own_limit = solver.interface.step_limit
        step_limit = min(own_limit, most_steps(solver.hardware, phases) or own_limit)
        digest = digest_of(solver.interface.digest, self.supervisor, self.deadline, step_limit)
        interface = replace(self._ports, step_limit=step_limit, digest=digest)
        keeps = bool(self.supervisor.kept)
        hardware = supervised_hardware(solver.hardware, self._schedules, phases, interface, keeps=keeps)
        solver = replace(
            solver, hardware=replace(solver.hardware, interface=replace(solver.interface, step_limit=step_limit))
        )
        return SupervisedCore(SupervisedProgram(self.supervisor, solver.program, solver.hardware), hardware, solver)

    @cached_property
    def cost(self) -> Cost:
        return self._cost_with(self._solver)

    def logic(self) -> Logic:
        return supervised_logic(self.supervisor, self._schedules, self._solver.logic(), self.core.hardware)

    def generate(self, bus: str, interleave: int | None = None) -> tuple[str, Hardware]:
        if interleave is not None:
            raise OptigateError(_NO_INTERLEAVING)
        return super().generate(bus)

    def header(self) -> str:
        notes = supervisor_notes(self.problem, self.core)
        return "\n".join([self._solver.header(), "", "Around the solver:", *(f"  {note}" for note in notes)])

    def _supervised(self, solve: Callable[[Cases], Runs], cases: Cases, warm: bool) -> Runs:
        """With `warm`, the kept parameters go on from case to case."""
        supervision = self.problem.supervision
        controller = supervision.around(solve)
        if not (warm and supervision.kept):
            return controller(cases)
        parts = [controller(pick(cases, 0))]
        for row in range(1, count(cases)):
            parts.append(controller({**pick(cases, row), **parts[-1].kept}))
        return Runs.joined(parts)

    def run_float(self, cases: Cases, warm: bool) -> Runs:
        """Float64 has no cycles, and so no deadline."""
        return self._supervised(partial(self._bare.run_float, warm=warm), cases, warm)

    def run_continuous(self, cases: Cases) -> Runs:
        return self._supervised(self._bare.run_continuous, cases, False)

    def at(self, **changes: Any) -> Self:
        return type(self)(self._bare.at(**changes))

    @property
    def network(self) -> str:
        return self._bare.network

    @property
    def word(self) -> int:
        return self._bare.word

    def objection(self) -> str | None:
        return self._bare.objection()

    def could_beat(self, cycles: int) -> bool:
        """A slower rival that keeps the deadline may be smaller."""
        return self._bare.could_beat(max(cycles, self.deadline or 0))

    def other_networks(self) -> dict[str, str]:
        return self._bare.other_networks()

    def equations(self) -> list[str]:
        return self._bare.equations()

    def choices(self) -> dict[str, Any]:
        return self._solver.choices()

    def node_table(self) -> list[dict[str, Any]]:
        return self._bare.node_table()

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        return self._bare.path_of(case, model, steps)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        return self._bare.trajectory(inputs, model=model)

    def add_figures(self, page: Page, cases: Cases, steps: int) -> None:
        self._bare.add_figures(page, cases, max(steps, 1))

    def hush(self) -> None:
        self._bare.hush()

    def speak(self) -> None:
        self._bare.speak()

    def say(self, text: str, level: int = logging.INFO) -> None:
        self._bare.say(text, level)
