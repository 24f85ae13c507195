"""The papers' tables, run on Optigate's own networks under the papers' stop rules."""

from functools import cache

import numpy as np

import optigate
from optigate.fixedpoint.analysis.prepare import prepare
from optigate.fixedpoint.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.emulator.emulator import Emulator
from optigate.fixedpoint.lowering.lowering import lower
from optigate.reference.graph.algebra import concatenate
from optigate.reference.networks import NETWORKS
from optigate.reference.oracle.oracle import Oracle
from optigate.reference.simulate.float_solver import FloatSolver
from optigate.reference.simulate.formulas import EULER
from optigate.reference.simulate.step import Step
from optigate.reference.tuning.plan import survey
from optigate.reference.tuning.search import Recipe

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
FIXED = Precision(word=28, guard=8, setup_word=28)


@cache
def _landscape(name: str):
    problem = optigate.load(name)
    return survey(problem, Oracle(problem.model))


def states(name: str, network: str, steps: int, fixed: bool, **settings) -> np.ndarray:
    """All the neurons at every step."""
    recipe = Recipe(NETWORKS[network], "none", _landscape(name), settings, EULER)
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
    """x and the slacks at t = 10."""
    return states(
        "penalty-linear-program",
        "penalty",
        20_480,
        fixed,
        step=2**-11,
        penalty=s,
        shape="log-cosh",
        rise=0,
        bounds="limiter",
    )[-1]
