"""The papers' experiments, run on Optigate's own networks with the papers' constants and stop rules."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cache

import numpy as np

import optigate
from optigate.fixedpoint.flows.analysis.prepare import prepare
from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator
from optigate.fixedpoint.flows.lowering.lowering import lower
from optigate.graph.algebra import concatenate, lift
from optigate.methods.candidate import Candidate
from optigate.methods.choice import compiler_for
from optigate.reference.flows.networks import NETWORKS
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.formulas import EULER
from optigate.reference.flows.simulate.step import Step
from optigate.reference.flows.tuning.plan import survey
from optigate.reference.flows.tuning.search import Recipe
from optigate.reference.oracle.oracle import Oracle

# Neogy, Das and Das: the step, the stop tolerance, and the counts printed in Tables 2 and 1.
NEOGY = {
    "linear-fractional-three-cuts": (0.1, 1e-2, 127, 802),
    "linear-fractional-two-cuts": (0.1, 1e-2, 137, 991),
    "linear-fractional-three-variables": (0.1, 1e-2, 757, 4504),
    "linear-fractional-negative-denominator": (0.1, 1e-2, 378, 2075),
    "linear-fractional-five-variables": (0.04, 1e-4, 5352, 26446),
}
# Chen and Fang, Table 1: the state at t = 10 for each penalty.
CHEN_FANG = {
    1: [3.2482, 5.4235, 0, 0, 1.1457, 0],
    10: [3.0214, 5.0435, 0, 0, 1.9779, 0],
    50: [3.0032, 5.0081, 0, 0, 1.9956, 0],
    100: [3.0039, 5.0053, 0, 0, 1.9978, 0],
    500: [3.0002, 5.0007, 0, 0, 1.9996, 0],
}
CHEN_FANG_PROBLEMS = {
    "P1": "penalty-linear-program",
    "P2": "penalty-quadratic-interior",
    "P3": "penalty-quadratic-boundary",
}
CHEN_FANG_STARTS = ((0, 5), (5, 5), (5, 0), (0, 0))
GUO_NETWORKS = ("sign", "lagrangian", "two-layer")
GAUSSIAN_STEP = 2**-10
GAUSSIAN_TIME = 100
FIXED = Precision(word=28, guard=8, setup_word=28)


def as_printed(name: str) -> optigate.Problem:
    """An example with its parameters as constants, at their printed values."""
    problem = optigate.load(name)
    printed = {key: declared.value.reshape(declared.shape) for key, declared in problem.inputs.items()}
    return problem.replace(parameters={}, constants={**problem.constants, **printed})


@cache
def compiled(name: str, **choices) -> Candidate:
    """The stages of an example's design. A choice that is no field of `Solver` is an option of the network."""
    known = {field.name for field in fields(optigate.Solver)}
    options = {key: value for key, value in choices.items() if key not in known}
    return compiler_for(name, {key: choices[key] for key in known & set(choices)} | {"options": options})


@cache
def _landscape(name: str) -> Landscape:
    problem = as_printed(name)
    return survey(problem, Oracle(problem.model))


def recipe_of(name: str, network: str, start: Sequence[float] | None = None, **settings) -> Recipe:
    """A network on an example as it is written, untuned: an option that is not in `settings` has its first guess."""
    land = _landscape(name)
    if start is not None:
        land = replace(land, model=replace(land.model, start=lift(np.array(start, dtype=float))))
    guesses = {key: option.guess for key, option in NETWORKS[network].options(land).items()}
    return Recipe(NETWORKS[network], "none", land, guesses | settings, EULER)


def optimum(name: str) -> np.ndarray:
    """The reference solver's."""
    return _landscape(name).optima[0]


def states(name: str, network: str, steps: int, fixed: bool, **settings) -> np.ndarray:
    """All the neurons at every step."""
    recipe = recipe_of(name, network, **settings)
    step = Step(**vars(recipe.step()) | {"answer": concatenate([neuron.state for neuron in recipe.flow().neurons])})
    if not fixed:
        return FloatSolver(step).trace({}, steps, 0.0).x[0]
    step = prepare(step)
    program = lower(Analysis(step, {}, FloatSolver(step).observe({}, steps, 0.0)), FIXED, 0.0).program
    path = Emulator(program).run(np.zeros((1, 0), dtype=np.int64), steps, 0, record=True).paths[0]
    return program.answer.format.real(path[:, -len(program.answer.slots) :])


def _stop(path: np.ndarray, moves: np.ndarray, name: str) -> tuple[int, np.ndarray]:
    updates = int(np.argmax(moves < NEOGY[name][1])) + 1
    return updates, path[updates, : _landscape(name).model.size]


def look_ahead(name: str, fixed: bool = False) -> tuple[int, np.ndarray]:
    """The updates until |dx| + |du| is below the tolerance, and x then."""
    path = states(name, "complementarity", 6000, fixed, step=NEOGY[name][0], dual_gain=1.0)
    parts = np.hsplit(np.diff(path, axis=0), [_landscape(name).model.size])
    return _stop(path, sum(np.linalg.norm(part, axis=1) for part in parts), name)


def xia_wang(name: str, fixed: bool = False) -> tuple[int, np.ndarray]:
    """The updates until |dz| is below the tolerance, and x then."""
    path = states(name, "xia-wang", 30_000, fixed, step=NEOGY[name][0], gain=0.1)
    return _stop(path, np.linalg.norm(np.diff(path, axis=0), axis=1), name)


def penalty(s: float, fixed: bool = False) -> np.ndarray:
    """x and the slacks of P1 at t = 10."""
    return states(CHEN_FANG_PROBLEMS["P1"], "penalty", 20_480, fixed, step=2**-11, penalty=s)[-1]


def penalty_path(name: str, step: float, time: float, fixed: bool = False, **settings) -> np.ndarray:
    """x without the slacks, at every step up to `time`."""
    return states(name, "penalty", round(time / step), fixed, step=step, **settings)[:, :2]


@cache
def gaussian(name: str, network: str, fixed: bool = False) -> np.ndarray:
    """x at every step of one of Guo's networks on a Gaussian well."""
    path = states(name, network, round(GAUSSIAN_TIME / GAUSSIAN_STEP), fixed, step=GAUSSIAN_STEP)
    return path[:, : len(optimum(name))]
