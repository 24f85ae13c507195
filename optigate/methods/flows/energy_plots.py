"""The network's energy along a trajectory, in float64 and in fixed point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.figures.page import Page
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.flows.precision.wordlength import Quantised
from optigate.graph.algebra import concatenate
from optigate.graph.nodes import Source
from optigate.problem.model import Cases
from optigate.reference.flows.networks.energy import Energy, States, distance_energy
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.tuning.plan import Plan
from optigate.support.arrays import Floats

_OVERRUN = 4  # The plot goes on to this many times the stop, where fixed point has long been at its floor.
_FEWEST_STEPS = 32
_TO_REST = 8  # A float64 run this many times as long again gives the equilibrium.
_MOST_VALUES = 4_000_000  # Of all states at all steps, which bounds the memory.
_MOST_POINTS = 400


@dataclass(frozen=True, eq=False)
class EnergyCurve:
    """An energy above its value at the equilibrium, at each of `steps`."""

    energy: Energy
    steps: Floats
    reference: Floats
    fixed: Floats


def _split(states: list[Source], values: Floats) -> States:
    cuts = np.cumsum([state.size for state in states])[:-1]
    return dict(zip(states, np.hsplit(values, cuts), strict=True))


def _fixed_states(fixed: Quantised, case: Cases, steps: int) -> Floats:
    """All states side by side, at the start and after each step."""
    program = fixed.lowering.program
    codes = fixed.emulator.run(encode(program, case), steps, 0, record=True).paths[0]
    resolutions = np.concatenate([np.full(len(state.slots), state.format.resolution) for state in program.states])
    return np.asarray(codes[:, : len(resolutions)] * resolutions)


def energy_curves(plan: Plan, fixed: Quantised, case: Cases, stop: int) -> list[EnergyCurve]:
    """The energies of a case that stops after `stop` steps. There are none if float64 runs away."""
    recipe = plan.recipe
    step = plan.step
    states = [register.state for register in step.registers]
    width = sum(state.size for state in states)
    steps = min(max(_OVERRUN * stop, _FEWEST_STEPS), _MOST_VALUES // width)
    solver = FloatSolver(replace(step, answer=concatenate(states)))
    rest = solver.solve(case, _TO_REST * max(steps, stop), 0.0).x
    if not np.isfinite(rest).all():
        return []
    paths = solver.trace(case, steps, 0.0).x[0], _fixed_states(fixed, case, steps)
    shown = np.unique(np.linspace(0, min(map(len, paths)) - 1, _MOST_POINTS).astype(int))
    inputs = recipe.land.model.bind(case)
    stated = recipe.network.energies
    return [
        EnergyCurve(
            energy,
            shown.astype(np.float64),
            *(energy.along(_split(states, path[shown]), _split(states, rest), inputs) for path in paths),
        )
        for energy in (stated(recipe.land, recipe.settings) if stated else [distance_energy(recipe.flow())])
    ]


def draw_energy(axes: Any, curve: EnergyCurve, stop: int) -> None:
    """On a logarithmic scale, with exact zeros along the bottom."""
    sizes = np.abs([curve.reference, curve.fixed])
    seen = sizes[np.isfinite(sizes) & (sizes > 0)]
    least = max(seen.min() / 10, seen.max() * np.finfo(float).eps) if seen.size else 1.0
    for size, name in zip(sizes, ("float64", "fixed point"), strict=True):
        axes.semilogy(curve.steps, np.maximum(size, least), linewidth=1.2, label=name)
    axes.axvline(stop, color="0.5", linestyle=":", linewidth=1)


def add_energies(page: Page, plan: Plan, fixed: Quantised, case: Cases, stop: int) -> None:
    curves = energy_curves(plan, fixed, case, stop)
    if not curves:
        return
    page.heading("Energy")
    page.paragraph(
        "The distance of the network's energy from its value at the float64 equilibrium, with zero along the bottom. "
        "The core stops at the dotted line. Beyond it, fixed point levels off at the floor that quantisation sets."
    )
    for curve in curves:
        with page.plot(f"The energy is {curve.energy.name}. {curve.energy.falls}", "step", "energy") as axes:
            draw_energy(axes, curve, stop)
