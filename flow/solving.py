"""Answers and trajectories of a design: from the emulator, from float64 or from the continuous network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optigate.fixedpoint.emulator.emulator import encode
from optigate.reference.problem.model import Cases, count, pick
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.ode import Path as OdePath
from optigate.reference.simulate.ode import integrate
from optigate.reference.support.arrays import Floats
from optigate.reference.support.errors import unknown
from optigate.reference.support.runs import Runs, Status
from optigate.reference.tuning.plan import NoOptimum

from .compiler import Compiler
from .results import Inputs, Result

MODELS = ("fixed", "float", "ode")


def solve(design: Compiler, inputs: Inputs = None, *, model: str = "fixed", warm: bool = False) -> list[Result]:
    cases = design.checker.cases(inputs)
    try:
        results = design.checker.results(cases, run(design, cases, model, warm))
    except NoOptimum as reason:
        nothing = np.full((count(cases), design.problem.model.size), np.nan)
        results = design.checker.results(
            cases, Runs(nothing, np.full(len(nothing), Status.DIVERGED), np.zeros(len(nothing), int))
        )
        return [replace(result, note=result.note or str(reason)) for result in results]
    facts = None if design.tracker else design.plan.recipe.network.facts
    for index, result in enumerate(results):
        optimum = facts and design.checker.oracle.nearest(pick(cases, index), result.x, design.tolerance)
        if facts and optimum and optimum.status == Status.CONVERGED:
            result.details.update(
                facts(design.problem.model, pick(cases, index), optimum.x, design.plan.recipe.settings)
            )
    return results


def run(design: Compiler, cases: Cases, model: str, warm: bool) -> Runs:
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if model == "fixed":
        inputs = encode(design.fixed.lowering.program, cases)
        return design.fixed.emulator.run(
            inputs, design.step_limit, design.fixed.threshold, warm=warm or bool(design.tracker)
        )
    if design.tracker:
        runs = design.tracker.run(cases)
        return runs if model == "float" else Runs(design.tracker.continuous(cases), runs.status * 0, runs.steps)
    if model == "float":
        return FloatSolver(design.plan.step).solve(cases, design.step_limit, design.plan.threshold, warm=warm)
    paths = [_continuous(design, pick(cases, index)) for index in range(count(cases))]
    return Runs(*(np.array(column) for column in zip(*((p.x[-1], p.status, len(p.t) - 1) for p in paths), strict=True)))


def _continuous(design: Compiler, case: Cases) -> OdePath:
    plan, step = design.plan, design.plan.recipe.settings["step"]
    settled = 0.05 * (plan.threshold or 1e-4 * design.tolerance) / step
    return integrate(plan.recipe.flow(), design.problem.model.bind(case), step, 100 * step * plan.step_limit, settled)


def trajectory(design: Compiler, inputs: Inputs = None, *, model: str = "fixed") -> tuple[Floats, Floats]:
    cases = design.checker.cases(inputs)
    if design.tracker:
        course = design.tracker.course
        x = np.vstack([course.start(cases)[1][:, : course.model.size], run(design, cases, model, True).x])
        return course.time.sample * np.arange(len(x), dtype=np.float64), x
    case = pick(cases, 0)
    if model == "ode":
        path = _continuous(design, case)
        return path.t, path.x
    x = path_of(design, case, model, int(run(design, case, model, False).steps[0]))
    return design.plan.recipe.settings["step"] * np.arange(len(x), dtype=np.float64), x


def path_of(design: Compiler, case: Cases, model: str, steps: int) -> Floats:
    """The variables over exactly `steps` steps."""
    if model == "float":
        return np.asarray(FloatSolver(design.plan.step).trace(case, steps, 0.0).x[0])
    return design.fixed.path(case, steps)
