"""A finished solver with its supervisor."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from optigate.fixedpoint.supervisor.program import Supervisor
from optigate.fixedpoint.supervisor.stage import Stage
from optigate.fixedpoint.vector import by_port, decode, encode
from optigate.hdl.hardware import Hardware
from optigate.hdl.supervisor.generate import SupervisedHardware
from optigate.hdl.supervisor.sequencer import Phases
from optigate.methods.core import Certificate, Core, cycles_of
from optigate.problem.model import Cases
from optigate.problem.supervision import latest
from optigate.support.arrays import Bools, Ints
from optigate.support.runs import Runs, Status
from optigate.tb.expectations import Expected
from optigate.tb.vectors import Case


@dataclass(frozen=True, eq=False)
class SupervisedProgram:
    """With the two records of the solver's own `Core`."""

    supervisor: Supervisor
    solver_program: Any
    solver_hardware: Hardware


@dataclass(frozen=True, eq=False, kw_only=True)
class SupervisedRuns(Runs):
    """Runs with the `codes` on the output ports, and what the supervisor remembers after each.

    Attributes:
        solver_inputs, solved: What the solver got, and what it gave or would have given without the deadline.
        last_good: The codes of the last good answer, if it is `answered` yet.
        following: The kept codes for the next solve, and `spilled` whether their update overflowed.
    """

    codes: Ints
    solver_inputs: Ints
    solved: Runs
    last_good: Ints
    answered: Bools
    following: Ints
    spilled: Bools


@dataclass(frozen=True, eq=False)
class SupervisedCore(Core):
    """Its stimuli are the codes of the ports, and after them those that the kept parameters start with.

    So draws can cover the kept parameters, although only the core itself sets them in use.
    """

    RECORDS = (SupervisedProgram, Supervisor, Stage, SupervisedHardware, Phases)

    program: SupervisedProgram
    hardware: SupervisedHardware
    solver: Core

    @property
    def supervisor(self) -> Supervisor:
        return self.program.supervisor

    @property
    def starts_warm(self) -> bool:
        return self.solver.starts_warm

    @property
    def keeps(self) -> bool:
        return bool(self.supervisor.kept)

    @property
    def deadline(self) -> int | None:
        return self.hardware.phases.deadline

    @property
    def expected(self) -> Expected:
        return _Expectations(self)

    @property
    def port_notes(self) -> Mapping[str, str]:
        notes = dict(self.solver.port_notes)
        if self.keeps:
            inner = f"; the solver does so {notes['warm']}" if "warm" in notes else ""
            notes["warm"] = f"with the kept parameters, which a start without it resets{inner}"
        if self.hardware.most_steps:
            notes["step_limit"] = f"and more than {self.hardware.most_steps} counts as that, to keep the deadline"
        return notes

    def certificate(self, box: Cases, seconds: float) -> Certificate:
        return self.solver.certificate(box, seconds)

    def stimuli(self, cases: Cases) -> Ints:
        return encode(self.supervisor.parameters, cases)

    def held(self, stimuli: Ints) -> Ints:
        """The codes of all parameters. Rows that have only the ports' get the kept ones as after a reset."""
        resets = np.tile(self.supervisor.resets, (len(stimuli), 1))
        complete = stimuli.shape[1] == sum(vector.size for vector in self.supervisor.parameters)
        return stimuli if complete else np.hstack([stimuli, resets])

    def _after(self, stimuli: Ints, following: Ints) -> Ints:
        """The ports of `stimuli`, with the kept codes that the solve before left."""
        return np.hstack([stimuli[:, : sum(vector.size for vector in self.supervisor.inputs)], following])

    def step_limit(self, asked: int) -> int:
        """What the solver gets if the `step_limit` port has this."""
        return min(asked, self.hardware.most_steps or asked) or self.interface.step_limit

    def limited(self, step_limit: int = 0, threshold: int = 0) -> SupervisedCore:
        """The core with these values on the ports of its stop test."""
        own = self.solver.interface
        interface = replace(own, step_limit=self.step_limit(step_limit), threshold=threshold or own.threshold)
        return replace(self, solver=replace(self.solver, hardware=replace(self.solver.hardware, interface=interface)))

    def _values(self, held: Ints, following: Ints) -> dict[str, Any]:
        """The fields of `Runs` that tell of the parameters."""
        supervisor = self.supervisor
        seen = decode(supervisor.parameters, held)
        replaced = [*supervisor.kept, *(vector for vector in supervisor.inputs if vector.codes)]
        return {
            "held": {vector.name: seen[vector.name] for vector in replaced},
            "kept": decode(supervisor.kept, following),
            "has_fallback": supervisor.has_fallback,
        }

    def _solve(self, held: Ints, warm: bool, before: SupervisedRuns | None) -> SupervisedRuns:
        """The rows follow each other, or else each follows its own row of `before`."""
        supervisor, phases = self.supervisor, self.hardware.phases
        inputs, overflowed = supervisor.to_solver(held)
        if before and warm:
            solved = self.solver.emulate(inputs, after=before.solved)
            overflowed = overflowed | before.spilled
        else:
            solved = self.solver.emulate(inputs, warm)
        cut = phases.cuts(cycles_of(solved))
        status = np.where(cut, Status.STEP_LIMIT, np.where(overflowed, Status.OVERFLOW, solved.status))

        good = status == Status.CONVERGED if supervisor.has_fallback else ~cut
        answers = supervisor.from_solver(cast(Any, solved).codes)
        if before:
            last_good, answered = np.where(good[:, None], answers, before.last_good), good | before.answered
        else:
            last_good, answered = latest(good, answers, supervisor.spare), np.logical_or.accumulate(good)
        shown = good[:, None] | (answered[:, None] & (supervisor.holds != 0))
        codes = np.where(shown, last_good, supervisor.fallback(held))

        following, spilled = supervisor.next_kept(held, codes)
        return SupervisedRuns(
            self.real(codes),
            status,
            np.where(cut, 0, solved.steps),
            cycles=phases.cycles(cycles_of(solved)),
            **self._values(held, following),
            codes=codes,
            solver_inputs=inputs,
            solved=solved,
            last_good=last_good,
            answered=answered,
            following=following,
            spilled=spilled,
        )

    def in_turn(self, stimuli: Ints, warm: bool) -> list[SupervisedRuns]:
        """The solves of the rows after a reset. They go one by one only where each needs the one before."""
        held = self.held(stimuli)
        if not (warm and self.keeps):
            return [self._solve(held, warm, None)]
        parts = [self._solve(held[:1], warm, None)]
        for row in held[1:]:
            parts.append(self._solve(self._after(row[None], parts[-1].following), warm, parts[-1]))
        return parts

    def emulate(self, inputs: Ints, warm: bool = False, *, after: Runs | None = None) -> Runs:
        if isinstance(after, SupervisedRuns):
            return self._solve(self.held(inputs), True, after)
        parts = self.in_turn(inputs, warm)
        return parts[0] if len(parts) == 1 else Runs.joined(parts)

    def controller(self, warm: bool = False) -> Callable[[Cases], Runs]:
        """The last good answer outlives a cold start too."""
        last: SupervisedRuns | None = None

        def solve(case: Cases) -> Runs:
            nonlocal last
            last = self._solve(self.stimuli(case), self.warm(warm) or self.keeps, last)
            return replace(last, seen=self.seen(case)).case(0)

        return solve

    def runs_of(self, cases: Cases, outcomes: Sequence[Mapping[str, Any]], warm: bool = False) -> Runs:
        """The kept parameters cannot be read, so they are worked out from the answers."""
        held = self.stimuli(cases)
        given = np.array([outcome["answer"] for outcome in outcomes])
        for row in range(1, len(held) if warm else 0):
            held[[row]] = self._after(held[[row]], self.supervisor.next_kept(held[[row - 1]], given[[row - 1]])[0])
        following, _ = self.supervisor.next_kept(held, given)
        return replace(super().runs_of(cases, outcomes), **self._values(held, following))


class _Expectations(Expected):
    """The solver's own states, and the supervisor's results. Each list of cases begins with a reset."""

    def __init__(self, core: SupervisedCore) -> None:
        super().__init__(core.interface)
        self._core = core

    def cases(self, inputs: Ints, *, warm: bool = False, limit: int = 0, threshold: int = 0) -> list[Case]:
        core = self._core
        supervisor = core.supervisor
        parts = core.limited(limit, threshold).in_turn(inputs, warm) if len(inputs) else []
        if not parts:
            return []
        runs = Runs.joined(parts)
        codes = np.vstack([part.codes for part in parts])
        solver_inputs = np.vstack([part.solver_inputs for part in parts])
        inner = core.solver.expected.cases(solver_inputs, warm=warm, limit=core.step_limit(limit), threshold=threshold)
        ports, kept = np.split(core.held(inputs), [sum(vector.size for vector in supervisor.inputs)], axis=1)

        def presets(row: int) -> tuple[tuple[str, int], ...]:
            if (warm and row) or (kept[row] == supervisor.resets).all():
                return ()
            values = by_port(supervisor.kept, kept)
            return tuple((vector.port, vector.pack(values[vector.port][row])) for vector in supervisor.kept)

        return [
            replace(
                case,
                inputs=ports[row],
                presets=presets(row),
                reset=row == 0,
                step_limit=limit,
                status=int(runs.status[row]),
                steps=int(runs.steps[row]),
                cycles=int(cycles_of(runs)[row]),
                answer=codes[row],
                states=case.states[: runs.steps[row]],
            )
            for row, case in enumerate(inner)
        ]
