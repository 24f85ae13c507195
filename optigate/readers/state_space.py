"""A linear plant in discrete time, from matrices or from a system of python-control or SciPy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optigate.problem.declarations import numbers, positive
from optigate.problem.tensor import describe
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located

_ROUND_OFF = 1e-9  # Relative to a matrix's largest entry: what float64's algebra may leave of a zero.


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x⁺ = A x + B u and y = C x + D u."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.C)

    def columns(self, value: ArrayLike) -> Floats:
        """`value` as a matrix with a row for each state. A vector is one column."""
        return _with_rows(numbers(value), self.states)

    def state_weight(self, value: ArrayLike) -> Floats:
        """A weight of the states, from one of the states or of the outputs."""
        given = numbers(value)
        if given.ndim and len(given) == self.outputs != self.states:
            return self.C.T @ weight_matrix(given, self.outputs) @ self.C
        return weight_matrix(given, self.states)


def _with_rows(array: Floats, states: int) -> Floats:
    matrix = array.reshape(-1, 1) if array.ndim < 2 else array
    if matrix.ndim != 2 or len(matrix) != states:
        raise OptigateError(f"expected a matrix that fits {states} states, found {describe(array.shape[:2])}")
    return matrix


def state_space(A: Any, B: ArrayLike | None, C: ArrayLike | None, zoh: float | None) -> StateSpace:
    """The plant with these matrices, or of the system `A`. A continuous one is held for `zoh` seconds a sample."""
    feedthrough = None
    if hasattr(A, "dt"):
        system = A
        _check_system(system, B, zoh)
        A, B = system.A, system.B
        if C is None:
            C, feedthrough = system.C, np.asarray(system.D, dtype=np.float64)
    elif B is None:
        raise OptigateError("give the matrices A and B, or a state-space system of python-control or SciPy")
    with located("A"):
        a = np.atleast_2d(numbers(A))
        if a.shape != (len(a), len(a)):
            raise OptigateError(f"expected a square matrix, found {describe(a.shape[:2])}")
    with located("B"):
        b = _with_rows(numbers(B), len(a))
    with located("C"):
        c = np.eye(len(a)) if C is None else np.atleast_2d(numbers(C))
        if c.shape[1:] != (len(a),):
            raise OptigateError(f"expected a matrix that fits {len(a)} states, found {describe(c.shape[:2])}")
    if zoh is not None:
        a, b = _held(a, b, positive(zoh, "zoh"))
    return StateSpace(a, b, c, np.zeros((len(c), b.shape[1])) if feedthrough is None else feedthrough)


def _check_system(system: Any, B: ArrayLike | None, zoh: float | None) -> None:
    if not all(hasattr(system, name) for name in "ABCD"):
        raise OptigateError("the limits and weights refer to states, so convert the system to state space first")
    if B is not None:
        raise OptigateError("B: the system has its own")
    if system.dt and zoh is not None:
        raise OptigateError("zoh: the system is discrete already")
    if not system.dt and zoh is None:  # SciPy marks a continuous system with None, and python-control with 0.
        raise OptigateError("the system is continuous; give its sampling period in seconds as zoh")


def _held(a: Floats, b: Floats, period: float) -> tuple[Floats, Floats]:
    """The discrete A and B of a continuous plant whose input is constant over each period."""
    states, inputs = b.shape
    joined = np.vstack([np.hstack([a, b]), np.zeros((inputs, states + inputs))])
    moved = scipy.linalg.expm(period * joined)[:states]
    return moved[:, :states], moved[:, states:]


def weight_matrix(value: ArrayLike, size: int) -> Floats:
    """The symmetric weight that a number, a diagonal or a matrix stands for."""
    given = numbers(value)
    if given.size == 1:
        given = np.full(size, given.item())
    weight = np.diag(given) if given.ndim == 1 else given
    if weight.shape != (size, size):
        raise OptigateError(f"expected a number, {size} entries or a square of as many, found {describe(given.shape)}")
    weight = (weight + weight.T) / 2
    if np.linalg.eigvalsh(weight)[0] < -_ROUND_OFF * np.abs(weight).max():
        raise OptigateError("a weight must be positive semidefinite, and this one rewards some errors")
    return weight


def riccati_cost(plant: StateSpace, state_weight: Floats, input_weight: Floats) -> Floats:
    """P, where x'Px is the cost of the unconstrained regulator from x on."""
    try:
        return np.asarray(scipy.linalg.solve_discrete_are(plant.A, plant.B, state_weight, input_weight))
    except (np.linalg.LinAlgError, ValueError):
        raise OptigateError(
            "the Riccati equation has no solution: B must reach, and Q must see, every mode that does not decay"
        ) from None


def steady_state(plant: StateSpace) -> tuple[Floats, Floats]:
    """The matrices that give the resting state and input for wanted outputs; the smallest, if there are several."""
    system = np.block([[plant.A - np.eye(plant.states), plant.B], [plant.C, plant.D]])
    wanted = np.eye(plant.states + plant.outputs)[:, plant.states :]
    resting = np.linalg.lstsq(system, wanted)[0]
    largest = np.abs(resting).max()
    if np.abs(system @ resting - wanted).max() > _ROUND_OFF * max(1.0, largest * np.abs(system).max()):
        raise OptigateError("the plant cannot hold every value of its outputs; give a target for the states, or T")
    resting[np.abs(resting) < np.finfo(np.float64).eps * len(system) * largest] = 0.0
    return resting[: plant.states], resting[plant.states :]
