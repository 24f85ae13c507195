"""The states and inputs that the controller aims at, so that the outputs stay on their target."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import sparse

from optigate.problem.declarations import Parameter, Variable
from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError, located
from optigate.support.matrices import equilibrate

from .draft import Signal, shape_given
from .model import Plan
from .modes import fastest_mode, mode_name, unreached

ROUND_OFF = 1e-9  # Relative to a matrix's largest entry: what float64's algebra may leave of a zero.
_ILL_SCALED = 1e-8  # A system that loses rank at this precision, and only by its units, is solved in other units.


@dataclass(frozen=True, eq=False)
class Aim:
    """The state and the input to reach, each a sum of signals times named matrices. A matrix without a name is I.

    States that no input moves, such as a constant disturbance, shift the aim as they go: `drift` names the matrices
    that give that shift from the planned states.
    """

    states: list[tuple[str, Signal]] = field(default_factory=list)
    inputs: list[tuple[str, Signal]] = field(default_factory=list)
    drift: tuple[str, str] | None = None

    def state_error(self, rows: str, stages: str = "") -> str:
        """Of the planned states `rows`, which are held against these `stages` of a preview; by default all."""
        terms = [(matrix, signal.at(stages) if stages else signal) for matrix, signal in self.states]
        return _less(rows, terms + ([(self.drift[0], Signal(rows, staged=True))] if self.drift else []))

    def input_error(self, rows: str) -> str:
        return _less(rows, self.inputs + ([(self.drift[1], Signal("X[:-1]", staged=True))] if self.drift else []))


def _less(rows: str, terms: list[tuple[str, Signal]]) -> str:
    aims = [signal.times(matrix) if matrix else signal.text for matrix, signal in terms]
    return f"({' - '.join([rows, *aims])})" if aims else rows


@dataclass(frozen=True, eq=False)
class Target:
    """The `signal` that `on_states` @ x + `on_inputs` @ u is to equal. Without one, that is zero.

    A target for the states has `state`, the name of the matrix that makes a state of it.
    """

    signal: Signal | None
    on_states: Floats
    on_inputs: Floats
    state: str | None = None

    @property
    def of_outputs(self) -> bool:
        return self.state is None


def add_target(
    plan: Plan, given: ArrayLike | Parameter | None, T: ArrayLike | None, *, preview: bool, outputs_first: bool
) -> Target:
    """With `outputs_first`, a target that has the size of both the states and the outputs is for the outputs."""
    draft, plant = plan.draft, plan.plant
    if given is None:
        if T is not None:
            raise OptigateError("T: there is no target for it to multiply")
        return Target(None, plant.C, plant.D)
    with located("T"):
        matrix = None if T is None else plant.columns(T)
    with located("target"):
        shape = shape_given(given)
    staged = preview and len(shape) == 2 and shape[0] == plan.horizon
    size = matrix.shape[1] if matrix is not None else shape[1] if staged else math.prod(shape)
    if matrix is None and size not in (plant.states, plant.outputs):
        raise OptigateError(
            f"target: expected {plant.states} states or {plant.outputs} outputs, found {size} entries; "
            "give T to say which states they are"
        )
    signal = (
        draft.add_preview("target", given, size, plan.horizon) if preview else draft.add_vector("target", given, size)
    )
    no_inputs = np.zeros((size, plant.inputs))
    if matrix is not None:
        return Target(signal, np.linalg.pinv(matrix).astype(np.float64), no_inputs, draft.constant("T", matrix))
    if size == plant.outputs and (outputs_first or size != plant.states):
        return Target(signal, plant.C, plant.D)
    return Target(signal, np.eye(size), no_inputs, "")


def aim_of(plan: Plan, target: Target, *, disturbed: bool, measured: bool) -> Aim:
    """A target for the states is aimed at as it is, unless the plant is `disturbed`. Any other needs a steady state."""
    if not disturbed and target.signal is None:
        return Aim()
    if not disturbed and target.signal is not None and target.state is not None:
        return Aim([(target.state, target.signal)])
    with located("target" if target.signal else "the outputs' target is zero"):
        if plan.plant.varies:
            return _solved_in_the_core(plan, target)
        return _solved_now(plan, target, nearest=(disturbed or measured) and len(target.on_states) > plan.plant.inputs)


def _solution(system: Floats, wanted: Floats, loose: Bools | None) -> Floats:
    """The smallest solution. Rows that are `loose` are only met as well as the others allow."""
    units, weights = equilibrate(sparse.csr_array((system.shape[1],) * 2), sparse.csr_array(system))
    even = weights[:, None] * system * units
    if np.linalg.matrix_rank(even, rtol=_ILL_SCALED) <= np.linalg.matrix_rank(system, rtol=_ILL_SCALED):
        even, units, weights = system, np.ones_like(units), np.ones_like(weights)
    sides = weights[:, None] * wanted
    exact = np.ones(len(system), dtype=bool) if loose is None else ~loose
    found = np.linalg.lstsq(even[exact], sides[exact])[0].astype(np.float64)
    if np.abs(even @ found - sides)[exact].max() > ROUND_OFF * max(1.0, np.abs(found).max() * np.abs(even).max()):
        raise OptigateError("the plant cannot hold every value of its outputs; give a target for the states, or T")
    if loose is not None:
        free = scipy.linalg.null_space(even[exact])
        found += free @ np.linalg.lstsq((system * units)[loose] @ free, (wanted - system * units @ found)[loose])[0]
    return np.asarray(np.multiply(units[:, None], _cleaned(found, len(system))))


def _cleaned(matrix: Floats, terms: int) -> Floats:
    """Without the round-off of sums of so many terms, which would cost products in the core."""
    return np.where(np.abs(matrix) < np.finfo(np.float64).eps * terms * np.abs(matrix).max(), 0.0, matrix)


def _at_rest(plan: Plan, target: Target) -> Floats:
    """From a state and an input, it gives the state's change and what the target is for."""
    plant = plan.plant
    return np.block([[plant.A - np.eye(plant.states), plant.B], [target.on_states, target.on_inputs]])


def _solved_now(plan: Plan, target: Target, *, nearest: bool) -> Aim:
    """The steady state as matrices. With `nearest`, a target that the inputs cannot hold is met in least squares."""
    draft, plant = plan.draft, plan.plant
    states, held = plant.states, len(target.on_states)
    W = unreached(plant.A, plant.B)
    drifting = W.shape[1]
    system = np.vstack([_at_rest(plan, target), np.hstack([W.T, np.zeros((drifting, plant.inputs))])])
    rows = np.repeat([False, True, False], [states, held, drifting])

    causes = [("T", "Tu", target.signal, np.eye(len(system))[:, rows])] if target.signal else []
    for d in plan.disturbances:
        shift = d.on_outputs if target.of_outputs else np.zeros((held, d.size))
        wanted = -np.vstack([d.on_states.value, shift, np.zeros((drifting, d.size))])
        causes.append((f"T_{d.name}", f"Tu_{d.name}", d.signal, wanted))
    aim = Aim()
    for of_states, of_inputs, signal, wanted in causes:
        resting = _solution(system, wanted, rows if nearest else None)
        aim.states.append((draft.constant(of_states, resting[:states]), signal))
        aim.inputs.append((draft.constant(of_inputs, resting[states:]), signal))
    if not drifting:
        return aim
    # The regulator equations (Francis 1977). z = W'x follows z⁺ = S z, and the aim x = Π z must too: Π S = A Π + B Γ.
    motion = W.T @ plant.A @ W - np.eye(drifting)
    of_next_state = scipy.linalg.block_diag(np.eye(states), np.zeros((held + drifting, plant.inputs)))
    joined = np.kron(system, np.eye(drifting)) - np.kron(of_next_state, motion.T)
    wanted = np.eye(len(system))[:, states + held :].reshape(-1, 1)
    following = _solution(joined, wanted, np.repeat(rows, drifting) if nearest else None).reshape(-1, drifting)
    shift = following @ _cleaned(W.T, states)
    return Aim(aim.states, aim.inputs, (draft.constant("Tx", shift[:states]), draft.constant("Tux", shift[states:])))


def _solved_in_the_core(plan: Plan, target: Target) -> Aim:
    """The steady state of a plant that changes at run time, as the variables `X_rest` and `U_rest`."""
    draft, plant = plan.draft, plan.plant
    if (W := unreached(plant.A, plant.B)).size:
        raise OptigateError(
            f"no input moves {mode_name(fastest_mode(plant.A, W))}, and A or B changes at run time; "
            "state such a signal as a disturbance or a measured_disturbance"
        )
    if len(target.on_states) > plant.inputs:
        raise OptigateError(f"{plant.inputs} inputs cannot hold {len(target.on_states)} outputs; give T to choose some")
    system = _at_rest(plan, target)
    _solution(system, np.eye(len(system)), None)  # It must at least have a solution at the parameters' own values.
    signals = [*(d.signal for d in plan.disturbances), *filter(None, [target.signal])]
    staged = any(signal.staged for signal in signals)
    for name, size in (("X_rest", plant.states), ("U_rest", plant.inputs)):
        draft.variables[name] = Variable(size=[plan.horizon, size] if staged else size)
    x, u = Signal("X_rest", staged), Signal("U_rest", staged)
    held = draft.product("H", target.on_states, x) + draft.product("Hu", target.on_inputs, u)
    held += plan.shifts(np.eye(plant.outputs)) if target.of_outputs else []
    draft.constraints.append(f"X_rest == {plan.step(x, u)}")
    draft.constraints.append(f"{' + '.join(held)} == {target.signal.text if target.signal else 0}")
    return Aim([("", x)], [("", u)])
