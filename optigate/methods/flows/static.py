"""A flow that settles on one fixed optimum."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from optigate.figures.page import Page
from optigate.figures.phase_portrait import Paths, add_portrait
from optigate.figures.trajectories import add_trajectories
from optigate.fixedpoint.flows.precision.calibration import affordable, calibrate
from optigate.fixedpoint.flows.precision.wordlength import Quantised, StaticTarget, static_target
from optigate.methods.results import Inputs, Result
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.networks import NETWORKS
from optigate.reference.flows.networks.base import Network
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.ode import Path, integrate
from optigate.reference.flows.tuning.plan import Plan, could_be_faster, make_plan, survey
from optigate.reference.flows.tuning.trials import Accuracy
from optigate.support.arrays import Floats
from optigate.support.progress import log
from optigate.support.runs import Runs, Status

from .candidate import FlowCandidate
from .energy_plots import add_energies
from .other_starts import other_paths

_GENERAL_NETWORKS = (None, "auto", "splitting", "primal-dual")  # Any other runs as its paper has it.
_ODE_REST = 0.05  # The continuous network has settled at this share of the discrete one's stop rate.
_ODE_PATIENCE = 100  # It may run this many times as long as the discrete one.
_UNTUNED_THRESHOLD = 1e-4  # Of the tolerance: the stop threshold where tuning found none.


class StaticCandidate(FlowCandidate):
    """Tunes a network in float64 (`plan`), and then chooses its precision (`fixed`)."""

    TUNING = ("_land", "plan", "target")

    def objection(self) -> str | None:
        return "solves one fixed problem, and this one has [time]" if self.problem.time else super().objection()

    def could_beat(self, cycles: int) -> bool:
        multipliers = self.solver.multipliers or self.request.board.multipliers
        return could_be_faster(self._land, self._accuracy, self.solver, cycles, multipliers)

    def other_networks(self) -> dict[str, str]:
        def reason(network: Network) -> str:
            if self.solver.network not in (None, "auto"):
                return "was not asked for"
            if not network.scalings:
                return "runs only when it is named"
            return network.objection(self._land) or "took more cycles when it was tuned"

        return {name: reason(network) for name, network in NETWORKS.items() if name != self.network}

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
        plan = make_plan(land, self._accuracy, self.solver, self.checker.drawn_from)
        recipe = plan.recipe
        settings = ", ".join(f"{k} {v if isinstance(v, str) else format(v, '.4g')}" for k, v in recipe.settings.items())
        self.say(f"network {recipe.network.name}, scaling {recipe.scaling}, {settings}")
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
        self.say_precision(fixed.precision)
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

    def run_float(self, cases: Cases, warm: bool) -> Runs:
        return FloatSolver(self.plan.step).solve(cases, self.step_limit, self.plan.threshold, warm=warm)

    def run_continuous(self, cases: Cases) -> Runs:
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

    @property
    def step_time(self) -> float:
        return float(self.plan.recipe.settings["step"])

    def trajectory(self, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
        if model != "ode":
            return super().trajectory(inputs, model=model)
        path = self._continuous(pick(self.checker.cases(inputs), 0))
        return path.t, path.x

    def paths(self, case: Cases, steps: int) -> Paths:
        reference, fixed = (self.path_of(case, model, steps) for model in ("float", "fixed"))
        return Paths(reference, fixed, partial(other_paths, self.plan, case))

    def add_figures(self, page: Page, cases: Cases, steps: int) -> None:
        paths = self.paths(cases, steps)
        add_trajectories(page, self.problem.columns(), np.arange(steps + 1.0), paths.reference, paths.fixed, "step")
        add_portrait(page, self.problem, cases, paths)
        add_energies(page, self.plan, self.fixed, cases, steps)
