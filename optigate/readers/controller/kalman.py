"""The steady-state Kalman filter in the core, which estimates the states and any disturbances.

The core keeps its prediction for the next sample. It corrects that with the new measurement before it plans, so a
measurement acts on the move of its own sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optigate.problem.declarations import Input, Parameter
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located

from .costs import square_of
from .draft import Draft, Signal, sized
from .model import Disturbance, Plan
from .modes import ON_THE_CIRCLE, fastest_mode, mode_name, unreached
from .state_space import StateSpace, matrix_of

_NOISE_SHARE = 0.01  # Of half a measurement's range: the standard deviation that its noise has by default.
# By default, a sample's noise at an input, or a disturbance's step, would move an output by this many such deviations
# within the horizon. With less, loops whose gain is 40% off settle more slowly; more gains little, and passes noise.
_INPUT_NOISE = 30
_DISTURBANCE_STEP = 10
_EFFORT = 4  # An input without limits is expected to stay within this many times what crosses the measured range.
_DOUBLINGS = 16  # An estimate's range sums the filter's impulse response over up to 2**16 samples.
_DIED_DOWN = 1e-3  # The sum ends once a doubling of its length adds less than this share.
_ROOM = 0.05  # Of an estimate's range, for the end of that sum and for the core's rounding.


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The arguments of `mpc` that are about the filter alone."""

    process_covariance: ArrayLike | None
    measurement_covariance: ArrayLike | None
    disturbance_covariance: ArrayLike | None
    filter_gain: ArrayLike | None
    estimate: ArrayLike | Parameter | None

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


def _range(draft: Draft, text: str) -> tuple[Floats, Floats]:
    """Of an expression. Where it has none, that of its value and any samples, and as much again to either side."""
    term = draft.term(text)
    samples = Input.of(draft.parameters[text]).samples if text in draft.parameters else None
    values = term.value[None] if samples is None else samples
    room = np.abs(values).max(axis=0)
    room = np.where(room > 0, room, 1.0)
    low = np.where(np.isfinite(term.low), term.low, values.min(axis=0) - room)
    return low, np.where(np.isfinite(term.high), term.high, values.max(axis=0) + room)


def _half_range(draft: Draft) -> Floats:
    low, high = _range(draft, "measured")
    return np.where(high > low, (high - low) / 2, 1.0)


def _to_move_outputs(plan: Plan, on_states: Floats, on_outputs: Floats, by: Floats) -> Floats:
    """For each column, the size of the step that first moves an output `by` so much within the horizon."""
    plant = plan.plant
    state = np.zeros_like(on_states)
    peak = np.zeros(on_states.shape[1])
    for _ in range(max(plan.horizon, plant.states)):
        state = plant.A @ state + on_states
        peak = np.maximum(peak, (np.abs(plant.C @ state + on_outputs) / by[:, None]).max(axis=0))
    return np.asarray(np.divide(1.0, peak, out=np.zeros_like(peak), where=peak > 0))


def likely_inputs(plan: Plan) -> tuple[Floats, Floats]:
    """A range for inputs that have no hard limits."""
    low, high = _range(plan.draft, "measured")
    most = _EFFORT * _to_move_outputs(
        plan, plan.plant.B, plan.plant.D, _half_range(plan.draft) + np.abs(low + high) / 2
    )
    return -most, most


@dataclass(frozen=True, eq=False)
class _Augmented:
    """The plant with its estimated disturbances as further states, which stay as they are."""

    A: Floats
    C: Floats

    @staticmethod
    def of(plant: StateSpace, disturbance: Disturbance | None) -> _Augmented:
        if (W := unreached(plant.A.T, plant.C.T)).size:
            raise OptigateError(
                f"measured: A and C are not detectable: no measurement sees {mode_name(fastest_mode(plant.A, W))}, "
                "which does not decay"
            )
        if disturbance is None:
            return _Augmented(plant.A, plant.C)
        if disturbance.size > plant.outputs:
            raise OptigateError(
                f"disturbance: there are more disturbances ({disturbance.size}) than measurements ({plant.outputs}), "
                'so they cannot be told apart; use "output", or give (Bd, Cd) with fewer columns'
            )
        A = scipy.linalg.block_diag(plant.A, np.eye(disturbance.size))
        A[: plant.states, plant.states :] = disturbance.on_states.value
        C = np.hstack([plant.C, disturbance.on_outputs])
        if unreached(A.T, C.T).size:
            raise OptigateError(
                "disturbance: it is not detectable: at rest, the measurements cannot tell it from the plant's own "
                'state, or do not show it. A plant with an integrator needs "input"'
            )
        return _Augmented(A, C)


def _covariance(name: str, given: ArrayLike | None, default: Floats) -> Floats:
    with located(name):
        return default if given is None else square_of(given, len(default), "covariance")


def _kalman_gain(plan: Plan, model: _Augmented, disturbance: Disturbance | None, tuning: Tuning) -> Floats:
    """By default, noise enters with each input and each disturbance, in sizes that do not depend on units."""
    plant = plan.plant
    noise = _NOISE_SHARE * _half_range(plan.draft)
    entries = np.hstack([plant.B, unreached(plant.A, plant.B)])
    pushes = entries * _to_move_outputs(plan, entries, np.zeros((plant.outputs, 1)), _INPUT_NOISE * noise)
    process = _covariance("process_covariance", tuning.process_covariance, pushes @ pushes.T)
    if disturbance:
        steps = _to_move_outputs(plan, disturbance.on_states.value, disturbance.on_outputs, _DISTURBANCE_STEP * noise)
        walk = _covariance("disturbance_covariance", tuning.disturbance_covariance, np.diag(steps**2))
        process = scipy.linalg.block_diag(process, walk)
    sensor = _covariance("measurement_covariance", tuning.measurement_covariance, np.diag(noise**2))
    try:
        P = scipy.linalg.solve_discrete_are(model.A.T, model.C.T, process, sensor)
        return np.asarray(np.linalg.solve(model.C @ P @ model.C.T + sensor, model.C @ P).T)
    except (np.linalg.LinAlgError, ValueError):
        raise OptigateError(
            "the filter's Riccati equation has no solution: every measurement needs some noise, "
            "and so does every mode that neither grows nor decays"
        ) from None


def _gain(plan: Plan, model: _Augmented, disturbance: Disturbance | None, tuning: Tuning) -> Floats:
    if tuning.disturbance_covariance is not None and disturbance is None:
        raise OptigateError("disturbance_covariance: there is no disturbance to estimate")
    if tuning.filter_gain is None:
        gain, cause = _kalman_gain(plan, model, disturbance, tuning), "the covariances"
    elif covariances := [name for name in tuning.given if name.endswith("covariance")]:
        raise OptigateError(f"give one of filter_gain and {covariances[0]}")
    else:
        with located("filter_gain"):
            gain, cause = matrix_of(tuning.filter_gain, *model.C.T.shape), "filter_gain"
    slowest = fastest_mode(model.A - model.A @ gain @ model.C, np.eye(len(model.A)))
    if abs(slowest) > 1 - ON_THE_CIRCLE:
        raise OptigateError(
            f"{cause}: the estimate's error does not decay: it has {mode_name(slowest)}. The gain corrects the "
            "estimate of the same sample, and every mode that does not decay needs some process noise"
        )
    return gain


def _reach(F: Floats, G: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and greatest x of x⁺ = F x + G v from zero, for every course of v between `low` and `high`."""
    responses, power = G[None], F
    for _ in range(_DOUBLINGS):
        later = power @ responses
        responses, power = np.concatenate([responses, later]), power @ power
        died_down = (np.abs(later).sum(axis=0) <= _DIED_DOWN * np.abs(responses).sum(axis=0)).all()
        if died_down and len(responses) > len(F):
            break
    ends = np.stack([responses * low, responses * high])
    least, most = (np.cumsum(end.sum(axis=2), axis=0) for end in (ends.min(axis=0), ends.max(axis=0)))
    return np.minimum(least.min(axis=0), 0.0), np.maximum(most.max(axis=0), 0.0)


def _estimate_range(plan: Plan, model: _Augmented, gain: Floats, inputs: tuple[Floats, Floats]) -> Floats:
    """The low and high ends that the prediction cannot pass while the measurements and inputs keep their ranges."""
    plant, correction = plan.plant, model.A @ gain
    padding = np.eye(len(model.A))[:, : plant.states]
    drives = [(correction, *_range(plan.draft, "measured")), (padding @ plant.B, *inputs)]
    drives.append((-correction @ plant.D, *inputs))
    drives += [(padding @ d.on_states.value, *_range(plan.draft, d.signal.text)) for d in plan.now().disturbances]
    low, high = _reach(model.A - correction @ model.C, *(np.hstack(parts) for parts in zip(*drives, strict=True)))
    return np.stack([low, high]) + _ROOM * np.outer([-1, 1], high - low)


def _add_kept(draft: Draft, name: str, given: Any, reach: Floats, keep: str) -> None:
    """A parameter that the core keeps. It has the `reach` around its value after a reset, or the range `given`."""
    with located(name):
        parameter = sized(given, reach.shape[1])
        value = Input.of(replace(parameter, keep=None)).value
        if parameter.min is None and parameter.max is None and value is not None:
            parameter = replace(parameter, min=reach[0] - np.abs(value), max=reach[1] + np.abs(value))
        draft.add_parameter(name, replace(parameter, keep=keep))


def add_filter(
    plan: Plan, disturbance: Disturbance | None, tuning: Tuning, inputs: tuple[Floats, Floats]
) -> tuple[Plan, Signal]:
    """The plan with the estimated `disturbance` in it, and the estimated state. `inputs` is the inputs' range.

    `plan` has only the known disturbances so far.
    """
    draft, plant = plan.draft, plan.plant
    model = _Augmented.of(plant, disturbance)
    gain = _gain(plan, model, disturbance, tuning)
    reach = _estimate_range(plan, model, gain, inputs)

    expected = draft.product("Cm", plant.C, Signal("estimate")) + draft.product("Dm", plant.D, Signal("previous"))
    if disturbance:
        expected += draft.product("Cd", disturbance.on_outputs, disturbance.signal)
    surprise = f"({' - '.join(['measured', *expected])})"
    state = Signal(f"(estimate + {draft.constant('L', gain[: plant.states])} @ {surprise})")
    if disturbance:
        corrected = Signal(f"(disturbance + {draft.constant('Ld', gain[plant.states :])} @ {surprise})")
        plan = replace(plan, disturbances=[*plan.disturbances, replace(disturbance, signal=corrected)])
    start = 0.0 if tuning.estimate is None else tuning.estimate
    _add_kept(draft, "estimate", start, reach[:, : plant.states], plan.now().step(state, Signal("U[0]")))
    if disturbance:
        _add_kept(draft, "disturbance", 0.0, reach[:, plant.states :], corrected.text)
    return plan, state
