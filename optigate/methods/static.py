"""The compiler of a flow that settles on one fixed optimum."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.precision.calibration import affordable, calibrate
from optigate.fixedpoint.flows.precision.wordlength import Quantised, StaticTarget, static_target
from optigate.hdl.board.boards import DEFAULT_BOARD, board_named
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.methods.results import Inputs, Result
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.ode import Path, integrate
from optigate.reference.flows.tuning.plan import Plan, could_be_faster, make_plan, survey
from optigate.reference.flows.tuning.trials import Accuracy, cycles_per_step
from optigate.reference.oracle.oracle import typical_cases
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .base import check_model
from .flows import FlowCompiler, log_precision

_GENERAL_NETWORKS = (None, "auto", "splitting", "primal-dual")  # Any other runs as its paper has it.
_ROUGH = 1.5  # How far the estimate of a step's cycles may lie above its schedule.
_ODE_REST = 0.05  # The continuous network has settled at this share of the discrete one's stop rate.
_ODE_PATIENCE = 100  # It may run this many times as long as the discrete one.
_UNTUNED_THRESHOLD = 1e-4  # Of the tolerance: the stop threshold where tuning found none.


class StaticCompiler(FlowCompiler):
    """Tunes a network in float64 (`plan`), and then chooses its precision (`fixed`)."""

    _competing = False

    def warn(self, text: str) -> None:
        """A flow that only competes with another core is dropped if it has a warning, so nobody need hear of it."""
        if self._competing:
            self.warnings.append(text)
        else:
            super().warn(text)

    def _say(self, text: str) -> None:
        """Tell what was chosen, unless this flow may yet lose to another core."""
        if not self._competing:
            log.info("%s", text)

    @cached_property
    def _land(self) -> Landscape:
        return survey(self.problem, self.checker.oracle)

    @cached_property
    def _accuracy(self) -> Accuracy:
        strict = not self.problem.inputs and self.solver.network in _GENERAL_NETWORKS
        return Accuracy(self.checker.oracle, self.tolerance, strict)

    @cached_property
    def plan(self) -> Plan:
        land = self._land
        log.info("tuning on %d case%s", count(land.cases), "s" * (count(land.cases) > 1))
        plan = make_plan(land, self._accuracy, self.solver)
        recipe = plan.recipe
        settings = ", ".join(f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in recipe.settings.items())
        self._say(f"network {recipe.network.name}, scaling {recipe.scaling}, {settings}")
        if plan.steps is None:
            self.warn(f"{recipe.network.name} does not settle within the tolerance, even in float64")
        elif missed := count(land.cases) - count(plan.cases):
            self.warn(f"{missed} of {count(land.cases)} cases do not settle, or take too long to check")
        return plan

    @cached_property
    def target(self) -> StaticTarget:
        return static_target(self.plan, self.problem.ranges, self.problem.variable_columns())

    @cached_property
    def fixed(self) -> Quantised:
        fixed = self.request.formats.quantise(self.target, self.solver)
        if self.problem.inputs and fixed.steps:
            fixed = self._calibrated(fixed)
        if not self._competing:
            log_precision(fixed.precision)
        if fixed.steps is None and self.plan.steps:
            self.warn("this precision misses the tolerance, so the core will never report convergence")
        return fixed

    def _calibrated(self, fixed: Quantised) -> Quantised:
        if not affordable(self.plan):
            self.warn("a solve takes so many steps that the stop test is not calibrated; try the core with check")
            return fixed
        log.info("calibrating the stop test")
        found = calibrate(self.target, fixed, self.checker.drawn_from, self.solver, self.request.formats.pins)
        if found.cold_error > self.tolerance:
            self.warn(
                f"on some inputs this core says converged with an error of {found.cold_error:.2g}; "
                "narrow the parameters' ranges, or choose a looser tolerance or another network"
            )
        elif found.warm_error > self.tolerance:
            self.warn("after a warm start this core could stop outside the tolerance, so it always starts cold")
            return found.core.without_warm_starts()
        return found.core

    def worst_cycles(self, rival: int) -> int | None:
        """The most cycles that the best flow takes on the design's cases, with the default board's multipliers.

        It is None if no flow gets all of them right within `rival` cycles; that is usually clear within a second.
        """
        board = board_named(DEFAULT_BOARD)
        oracle = self.checker.oracle
        cases = typical_cases(self.problem, oracle)
        if not could_be_faster(self._land, self._accuracy, self.solver, rival, board.multipliers):
            return None
        self._competing = True
        try:
            plan = self.plan
            if self.warnings or (plan.steps or 0) * cycles_per_step(plan.step, board.multipliers) > _ROUGH * rival:
                return None
            runs = self.run(cases, "fixed")
        except OptigateError:  # What keeps a flow from being built is no reason to refuse its rival.
            return None
        finally:
            self._competing = False
        if self.warnings or (runs.status != oracle.solve_all(cases).status).any():
            return None
        budget = replace(self.budget, multipliers=board.multipliers, units=board.units)
        cycles = Schedule.of(self.program, budget).cycles(int(runs.steps.max()))
        if cycles > rival:
            return None
        log.info("network %s: %d cycles at worst, against %d", self.network, cycles, rival)
        log_precision(self.fixed.precision)
        return cycles

    @property
    def network(self) -> str:
        return self.plan.recipe.network.name

    @property
    def step_limit(self) -> int:
        return self.plan.step_limit

    def settings(self) -> dict[str, Any]:
        recipe = self.plan.recipe
        return {"formula": recipe.formula.name, "scaling": recipe.scaling, **recipe.settings}

    def solve(self, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
        results = super().solve(inputs, model=model, warm=warm)
        if any(result.steps for result in results):
            self._add_facts(self.checker.cases(inputs), results)
        return results

    def _add_facts(self, cases: Cases, results: list[Result]) -> None:
        """Add what the network's paper proves about each optimum."""
        recipe = self.plan.recipe
        if recipe.network.facts is None:
            return
        for index, result in enumerate(results):
            case = pick(cases, index)
            optimum = self.checker.oracle.nearest(case, result.x, self.tolerance)
            if optimum.status == Status.CONVERGED:
                result.details.update(recipe.network.facts(self.problem.model, case, optimum.x, recipe.settings))

    def run(self, cases: Cases, model: str, warm: bool = False) -> Runs:
        check_model(model)
        if model == "fixed":
            return self.emulate(cases, warm)
        if model == "float":
            return FloatSolver(self.plan.step).solve(cases, self.step_limit, self.plan.threshold, warm=warm)
        paths = [self._continuous(pick(cases, index)) for index in range(count(cases))]
        return Runs(
            x=np.array([path.x[-1] for path in paths]),
            status=np.array([path.status for path in paths]),
            steps=np.array([len(path.t) - 1 for path in paths]),
        )

    def _continuous(self, case: Cases) -> Path:
        plan = self.plan
        step = plan.recipe.settings["step"]
        settled = _ODE_REST * (plan.threshold or _UNTUNED_THRESHOLD * self.tolerance) / step
        stop = _ODE_PATIENCE * step * plan.step_limit
        return integrate(plan.recipe.flow(), self.problem.model.bind(case), step, stop, settled)

    def path_of(self, case: Cases, model: str, steps: int) -> Floats:
        if model == "float":
            return np.asarray(FloatSolver(self.plan.step).trace(case, steps, 0.0).x[0])
        return self.fixed.path(case, steps)

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        case = pick(self.checker.cases(inputs), 0)
        if model == "ode":
            path = self._continuous(case)
            return path.t, path.x
        x = self.path_of(case, model, int(self.run(case, model).steps[0]))
        return self.plan.recipe.settings["step"] * np.arange(len(x), dtype=np.float64), x
