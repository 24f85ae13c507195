"""The weights, and the cost that they put on a plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optigate.problem.declarations import numbers
from optigate.problem.tensor import describe
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located

from .draft import Draft
from .model import Plan
from .modes import fastest_mode, mode_name, unreached
from .state_space import StateSpace
from .steady_state import ROUND_OFF, Aim


def square_of(value: ArrayLike, size: int, what: str = "weight") -> Floats:
    """The symmetric matrix that a number, a diagonal or a matrix stands for."""
    given = numbers(value)
    if given.size == 1:
        given = np.full(size, given.item())
    square = np.diag(given) if given.ndim == 1 else given
    if square.shape != (size, size):
        raise OptigateError(f"expected a number, {size} entries or a square of as many, found {describe(given.shape)}")
    square = (square + square.T) / 2
    if np.linalg.eigvalsh(square)[0] < -ROUND_OFF * np.abs(square).max():
        raise OptigateError(f"a {what} must be positive semidefinite, and this one is negative in some direction")
    return square


@dataclass(frozen=True, eq=False)
class _Weight:
    """`matrix` is its value. One that changes at run time has a `text`, which is a matrix only if `full`."""

    matrix: Floats
    text: str = ""
    full: bool = False
    of_outputs: bool = False

    def __bool__(self) -> bool:
        return bool(self.text or self.matrix.any())

    def on_states(self, plant: StateSpace) -> Floats:
        return plant.C.T @ self.matrix @ plant.C if self.of_outputs else self.matrix


def _weight(draft: Draft, given: Any, size: int, outputs: int | None = None) -> _Weight:
    """A weight of `size` entries. It is one of the `outputs` if it has their size, and that is another."""
    term = draft.term(given)
    shape = term.value.shape
    of_outputs = bool(shape) and shape[0] == outputs != size
    matrix = square_of(term.value, shape[0] if of_outputs else size)
    full = len(shape) == 2 and term.value.size > 1
    least = np.diagonal(term.low) if full else term.low
    if term.text and (np.isfinite(least) & (least < 0)).any():
        raise OptigateError(f"a weight cannot be negative, and its range goes down to {least.min():g}")
    return _Weight(matrix, term.text if full or not shape else term.reshaped((term.value.size,)).text, full, of_outputs)


def _state_weight(plan: Plan, given: Any) -> _Weight:
    plant = plan.plant
    if not plant.realised:
        return _weight(plan.draft, given, plant.states, plant.outputs)
    weight = _weight(plan.draft, given, plant.outputs)
    return _Weight(weight.matrix, weight.text, weight.full, of_outputs=True)


def _add_cost(draft: Draft, rows: str, name: str, weight: _Weight) -> None:
    """The sum of v'·weight·v over the `rows`."""
    if not weight:
        return
    diagonal = np.diagonal(weight.matrix)
    full = weight.full if weight.text else (weight.matrix != np.diag(diagonal)).any()
    text = weight.text or draft.constant(name, weight.matrix if full else diagonal)
    draft.costs.append(f"sum(({rows} @ {text}) * {rows})" if full else f"sum({text} * {rows}**2)")


def _add_state_cost(plan: Plan, errors: str, name: str, weight: _Weight) -> None:
    if weight.of_outputs and weight.text:
        _add_cost(plan.draft, f"({errors} @ {plan.draft.constant('Cy', plan.plant.C)}.T)", name, weight)
    else:
        _add_cost(plan.draft, errors, name, weight if weight.text else _Weight(weight.on_states(plan.plant)))


def _riccati(plant: StateSpace, Q: _Weight, R: _Weight, aim: Aim) -> _Weight:
    """P, where e'Pe is the cost of the unconstrained regulator from the error e on."""
    W = unreached(plant.A, plant.B)
    if W.size and not aim.drift:
        raise OptigateError(
            "the Riccati equation has no solution, because A and B are not stabilisable: "
            f"no input moves {mode_name(fastest_mode(plant.A, W))}"
        )
    V = scipy.linalg.null_space(W.T) if W.size else np.eye(plant.states)  # An error from a drifting aim lies in here.
    direct = Q.of_outputs and plant.D.any()
    cross = V.T @ plant.C.T @ Q.matrix @ plant.D if direct else None
    of_inputs = R.matrix + plant.D.T @ Q.matrix @ plant.D if direct else R.matrix
    of_states = V.T @ Q.on_states(plant) @ V
    try:
        P = scipy.linalg.solve_discrete_are(V.T @ plant.A @ V, V.T @ plant.B, of_states, of_inputs, s=cross)
    except (np.linalg.LinAlgError, ValueError):
        raise OptigateError("the Riccati equation has no solution: Q must see every mode that does not decay") from None
    return _Weight(V @ P @ V.T)


def _terminal(plan: Plan, given: Any, Q: _Weight, R: _Weight, aim: Aim) -> _Weight:
    if isinstance(given, str) and given not in plan.draft.parameters and given not in plan.draft.constants:
        if given.lower() == "riccati":
            return _riccati(plan.plant, Q, R, aim)
        if given.isidentifier():
            raise OptigateError(f'expected a weight or "riccati", found {given!r}')
    return Q if given is None else _state_weight(plan, given)


def add_tracking(plan: Plan, aim: Aim, state_weight: Any, input_weight: Any, terminal: Any) -> None:
    """The cost of the distance from the aim."""
    draft, plant = plan.draft, plan.plant
    with located("Q"):
        Q = _state_weight(plan, state_weight)
    with located("R"):
        R = _weight(draft, input_weight, plant.inputs)
    with located("terminal"):
        P = _terminal(plan, terminal, Q, R, aim)
    if not (Q or P):
        raise OptigateError("Q: all weights of the states are zero, so there is nothing to control")
    input_error = aim.input_error(plan.inputs)
    direct = Q.of_outputs and plant.D.any()
    if direct:  # Each output belongs with the input of its own sample.
        C, D = draft.constant("Cy", plant.C), draft.constant("Dy", plant.D)
        _add_cost(draft, f"({aim.state_error('X[:-1]')} @ {C}.T + {input_error} @ {D}.T)", "Q", Q)
    elif terminal is None:
        _add_state_cost(plan, aim.state_error("X[1:]"), "Q", Q)
    elif plan.horizon > 1:
        _add_state_cost(plan, aim.state_error("X[1:-1]", ":-1"), "Q", Q)
    if direct or terminal is not None:
        _add_state_cost(plan, aim.state_error("X[-1]", "-1"), "P", P)
    _add_cost(draft, input_error, "R", R)


def add_rate_cost(plan: Plan, given: Any) -> None:
    with located("S"):
        S = _weight(plan.draft, given, plan.plant.inputs)
    for change, _ in plan.changes:
        _add_cost(plan.draft, change, "S", S)
