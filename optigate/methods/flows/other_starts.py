"""A flow's paths from other starts than its own, for the phase portrait."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optigate.graph.algebra import clip, lift, matvec
from optigate.graph.calculus import split_affine
from optigate.problem.model import Cases
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Step
from optigate.reference.flows.tuning.plan import Plan
from optigate.support.arrays import Floats

_MOST_STEPS = 200_000
_STEPS_TO_REST = 200  # Enough to tell the size of the state.


def _started_at(plan: Plan, start: Floats) -> Step | None:
    """The plan's step with another start, or None if its scaling cannot be undone."""
    recipe = plan.recipe
    model = recipe.land.model
    affine = split_affine(model.answer, model.x)
    if affine is None or model.size != len(start):
        return None
    scaled = matvec(np.linalg.inv(affine[0].toarray()), lift(start) - affine[1])
    land = replace(recipe.land, model=replace(model, start=clip(scaled, model.lower, model.upper)))
    return replace(recipe, land=land).step()


def _scattered(step: Step, case: Cases, random: np.random.Generator) -> Step:
    """The step with a random first state, for a network that takes no start from the problem."""
    first, *others = step.registers
    rest = FloatSolver(replace(step, answer=first.state)).solve(case, _STEPS_TO_REST, 0.0).x
    offset = random.normal(size=first.state.size) * max(float(np.abs(rest).max()), 1.0)
    return replace(step, registers=(replace(first, start=first.start + offset), *others))


def other_paths(plan: Plan, case: Cases, starts: Floats) -> list[Floats]:
    """The float64 paths from `starts`."""
    random = np.random.default_rng(0)
    steps = [step for start in starts if (step := _started_at(plan, start))]
    if len({tuple(register.start for register in step.registers) for step in steps}) <= 1:
        steps = [_scattered(plan.step, case, random) for _ in starts]
    traces = [FloatSolver(step).trace(case, min(plan.step_limit, _MOST_STEPS), plan.threshold) for step in steps]
    return [trace.x[0, : trace.runs.steps[0] + 1] for trace in traces]
