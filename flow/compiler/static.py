"""The compiler of a flow that settles on one fixed optimum."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from optigate.fixedpoint.precision.warm_starts import fit_for_warm_starts
from optigate.fixedpoint.precision.wordlength import Quantised, StaticTarget, static_target
from optigate.flow.progress import log
from optigate.flow.results import Inputs, Result
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.ode import Path, integrate
from optigate.reference.support.arrays import Floats
from optigate.reference.support.runs import Runs, Status
from optigate.reference.tuning.plan import Plan, make_plan, survey
from optigate.reference.tuning.trials import Accuracy

from .base import check_model
from .flows import FlowCompiler, log_precision

_GENERAL_NETWORKS = (None, "auto", "splitting", "primal-dual")  # Any other runs as its paper has it.
_ODE_REST = 0.05  # The continuous network has settled at this share of the discrete one's stop rate.
_ODE_PATIENCE = 100  # It may run this many times as long as the discrete one.
_UNTUNED_THRESHOLD = 1e-4  # Of the tolerance: the stop threshold where tuning found none.


class StaticCompiler(FlowCompiler):
    """Tunes a network in float64 (`plan`), and then chooses its precision (`fixed`)."""

    tracker = None

    @cached_property
    def plan(self) -> Plan:
        land = survey(self.problem, self.checker.oracle)
        log.info("tuning on %d case%s", count(land.cases), "s" * (count(land.cases) > 1))
        strict = not self.problem.inputs and self.solver.network in _GENERAL_NETWORKS
        plan = make_plan(land, Accuracy(self.checker.oracle, self.tolerance, strict), self.solver)
        recipe = plan.recipe
        settings = ", ".join(f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in recipe.settings.items())
        log.info("network %s, scaling %s, %s", recipe.network.name, recipe.scaling, settings)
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
            warm = fit_for_warm_starts(self.target, fixed, widen=self.solver.word is None)
            if warm is None:
                self.warn("after a warm start this core can stop outside the tolerance; start it cold")
            fixed = warm or fixed
        log_precision(fixed.precision)
        if fixed.steps is None and self.plan.steps:
            self.warn("this precision misses the tolerance, so the core will never report convergence")
        return fixed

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
