"""Linear model predictive control, from measurements to moves, with a plant around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optigate.problem.declarations import Loop, Parameter, Solver, fitted, positive
from optigate.problem.problem import Problem
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located
from optigate.support.progress import log

from .controller.costs import add_rate_cost, add_tracking
from .controller.draft import Draft, Given, as_parameter
from .controller.kalman import Tuning, add_filter, likely_inputs
from .controller.limits import add_limits, limits_of
from .controller.model import Plan, block_lengths, estimated_disturbance, known_disturbance, known_offset, previewed
from .controller.modes import ON_THE_CIRCLE, fastest_mode, mode_name, unreached
from .controller.plots import plots_of, signal_names
from .controller.rig import Rig, true_plant
from .controller.state_space import StateSpace, state_space
from .controller.steady_state import add_target, aim_of

_ROOM = 0.01  # Of the inputs' range. An answer may pass its limit by the tolerance, and comes back as `previous`.


def mpc(
    A: Any,
    B: Given | None = None,
    *,
    horizon: int,
    state: ArrayLike | Parameter | None = None,
    measured: ArrayLike | Parameter | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    offset: Given | None = None,
    zoh: float | None = None,
    period: float | None = None,
    Q: Given = 1.0,
    R: Given = 1.0,
    S: Given | None = None,
    terminal: Given | None = None,
    target: ArrayLike | Parameter | None = None,
    T: ArrayLike | None = None,
    measured_disturbance: ArrayLike | Parameter | None = None,
    preview: bool | str = False,
    blocks: Sequence[int] | None = None,
    control_horizon: int | None = None,
    u_min: Given | None = None,
    u_max: Given | None = None,
    du_min: Given | None = None,
    du_max: Given | None = None,
    y_min: Given | None = None,
    y_max: Given | None = None,
    soft: Mapping[str, float] | None = None,
    subject_to: Sequence[str] | str = (),
    previous: ArrayLike | Parameter | None = None,
    disturbance: str | tuple[ArrayLike, ArrayLike] | None = None,
    process_covariance: ArrayLike | None = None,
    measurement_covariance: ArrayLike | None = None,
    disturbance_covariance: ArrayLike | None = None,
    filter_gain: ArrayLike | None = None,
    estimate: ArrayLike | Parameter | None = None,
    constants: Mapping[str, ArrayLike] | None = None,
    parameters: Mapping[str, Parameter] | None = None,
    plant: Any = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    scenario: Mapping[str, Mapping[int, ArrayLike] | str] | None = None,
    labels: Mapping[str, Sequence[str]] | None = None,
    samples: int = 100,
    solver: Solver | None = None,
    name: str = "mpc",
) -> Problem:
    """The predictive controller of the model x⁺ = A x + B u, y = C x + D u, with a plant around it as its loop.

    It minimises the sum of x'Qx + u'Ru + Δu'SΔu over the horizon, with x and u measured from the target. The
    variables are the states `X`, one row a stage, and the inputs `U`, one row a move. The core gives out `U[0]`.

    A weight or a covariance is a number, a diagonal or a matrix. A limit is a number, or one for each channel, which
    may be infinite. A, B, `offset`, the weights and the limits may change at run time: give a `Parameter`, which
    becomes an input of that name, or an expression of such inputs, `parameters` and `constants`.

    Args:
        A: The state matrix, or a system or transfer function of python-control or SciPy, which also gives B, C and D.
        B: The input matrix.
        horizon: The number of samples that are planned.
        state: Where the loop starts, or a `Parameter` that also has the state's range or samples.
        measured: In place of `state`, the outputs in the same forms. A Kalman filter in the core estimates the state.
        C: The output matrix. By default the system's, or else the outputs are the states.
        D: The direct feed from the inputs to the outputs.
        E: Adds E @ measured_disturbance to the model.
        offset: A further term of the model, such as a motor's back EMF.
        zoh: The sampling period of a continuous model, which is then discretised with a zero-order hold.
        period: The sampling period of a discrete model, for the loop.
        Q: The weight of the states, or of the outputs if it has their size and not the states'.
        R: The weight of the inputs.
        S: The weight of the inputs' changes from one sample to the next.
        terminal: The weight of the last state, or "riccati" for the cost of the unconstrained regulator. By default Q.
        target: A value or a `Parameter`: the state to reach, or the outputs to hold. If it has the size of both, it
            is the outputs only with `measured`.
        T: Makes T @ target the state to reach.
        measured_disturbance: A value or a `Parameter`: a further input of the core, which acts through E.
        preview: Gives the target and the measured disturbance a row for each stage; or the name of one of them.
        blocks: For how many samples each planned move is held. They add up to the horizon.
        control_horizon: The number of planned moves, of which the last is held to the end.
        u_min, u_max: Limits of the inputs.
        du_min, du_max: Limits of the inputs' changes from one sample to the next.
        y_min, y_max: Limits of the outputs, from the first sample that a move can change.
        soft: For each of "u", "du" and "y" whose limits may be passed, the w in the cost w·(s + s²) of an excess s.
        subject_to: Further constraints on `X` and `U`.
        previous: The input of the sample before, as a value or a `Parameter`. By default 0, within the inputs' limits.
        disturbance: "input", "output" or (Bd, Cd): where a constant disturbance acts, which the filter estimates.
        process_covariance, measurement_covariance, disturbance_covariance: Of the noise in each sample, for the filter.
        filter_gain: In their place, the gain from a measurement's surprise to the states and then the disturbances.
        estimate: The estimated state after a reset, as a value or a `Parameter`. By default 0.
        constants, parameters: Further names for expressions. Each parameter is an input of the core.
        plant: The true plant of the loop, as (A, B), (A, B, C), (A, B, C, D) or a system. By default the model.
        noise: The standard deviation of the noise on `measured` or `state` in the loop.
        seed: Chooses that noise.
        scenario: For "load", "output_load" or any input of the core, its new values by sample, such as
            `{"load": {40: 0.5}}`, or the expression for its next value.
        labels: Names for the report, such as `{"u": ["heater"], "y": ["temperature"]}`.
        samples: The length of the closed loop.
        solver: Choices for the design.
        name: The name of the core.
    """
    tuning = Tuning(
        process_covariance=process_covariance,
        measurement_covariance=measurement_covariance,
        disturbance_covariance=disturbance_covariance,
        filter_gain=filter_gain,
        estimate=estimate,
    )
    filtered = _has_filter(state, measured, tuning.given + ["disturbance"] * (disturbance is not None))
    port = "measured" if filtered else "state"
    draft = Draft(constants, parameters)
    sides = {"u_min": u_min, "u_max": u_max, "du_min": du_min, "du_max": du_max, "y_min": y_min, "y_max": y_max}
    given = draft.expressions(A=A, B=B, offset=offset, Q=Q, R=R, S=S, terminal=terminal, **sides)

    model = _timed(state_space(draft, given["A"], given["B"], C, D, zoh), period)
    lengths = block_lengths(horizon, blocks, control_horizon)
    if filtered and model.realised:
        _refuse_states(E=E, offset=offset, T=T)
        model = model.in_output_units(horizon)
    _check_stabilisable(model, filtered)
    limits = limits_of(draft, model, given, soft)
    ahead = previewed(preview, target=target, measured_disturbance=measured_disturbance)
    signal: Any = measured if filtered else state
    start = draft.add_vector(port, signal, model.outputs if filtered else model.states)
    stages = horizon if "measured_disturbance" in ahead else None
    pushes = known_disturbance(draft, model, measured_disturbance, E, stages)
    plan = known = Plan(draft, model, lengths, pushes + known_offset(draft, model, given["offset"]))
    goal = add_target(plan, target, T, preview="target" in ahead, outputs_first=filtered or model.realised)

    inputs = limits["u"].widest if "u" in limits else None
    if filtered:
        inputs = inputs or likely_inputs(plan)
        with located("disturbance"):
            estimated = None if disturbance is None else estimated_disturbance(model, disturbance)
        plan, start = add_filter(plan, estimated, tuning, inputs)
    if S is not None or "du" in limits or (filtered and model.D.any()):
        _add_previous(plan, previous, inputs, kept=filtered)
    elif previous is not None:
        raise OptigateError("previous: only S, du_min and du_max need it")

    plan.add_dynamics(start.text)
    aim = aim_of(plan, goal, disturbed=bool(pushes) or disturbance is not None, measured=filtered)
    add_tracking(plan, aim, given["Q"], given["R"], given["terminal"])
    if S is not None:
        add_rate_cost(plan, given["S"])
    for kind, limit in limits.items():
        add_limits(plan, kind, limit)

    with located("plant"):
        rig = Rig(known, model if plant is None else true_plant(draft, model, plant, zoh))
    rig.add_scenario(scenario, measured=filtered)
    rig.add_plant(port, noisy=noise is not None)
    if "previous" in draft.parameters and not draft.parameters["previous"].keep:
        rig.next["previous"] = "U[0]"
    loop = Loop(next=rig.next, samples=samples, start=rig.start, noise=_noise(draft, port, noise), seed=seed)
    if any(argument is not None for argument in (measured, plant, noise, scenario, labels, period)):
        plots = plots_of(plan, rig, start, goal, limits, signal_names(labels, A, model))
        loop = replace(loop, period=model.period, plots=plots)
    return Problem(
        name=name,
        minimize=" + ".join(draft.costs),
        subject_to=[*_listed(subject_to), *draft.constraints],
        outputs=["U[0]"],
        variables=draft.variables,
        constants=draft.constants,
        parameters=draft.parameters,
        loop=loop,
        solver=solver,
    )


def _has_filter(state: Any, measured: Any, about_filter: Sequence[str]) -> bool:
    if (state is None) == (measured is None):
        raise OptigateError("give one of state, if all of it is measured, and measured, for a filter in the core")
    if measured is None and about_filter:
        raise OptigateError(f"{about_filter[0]}: it needs the filter; give measured in place of state")
    return measured is not None


def _refuse_states(**arguments: Any) -> None:
    for name, given in arguments.items():
        if given is not None:
            raise OptigateError(f"{name}: it refers to states, so convert the transfer function to state space first")


def _timed(model: StateSpace, period: float | None) -> StateSpace:
    if period is None:
        return model
    if not np.isclose(positive(period, "period"), model.period or period, atol=0):
        raise OptigateError(f"period: the model's samples are {model.period:g} seconds apart")
    return replace(model, period=float(period))


def _check_stabilisable(model: StateSpace, filtered: bool) -> None:
    """A mode that only lasts may be a disturbance. One that grows will do no harm only if it is known to be zero."""
    mode = fastest_mode(model.A, unreached(model.A, model.B))
    if abs(mode) > 1 + ON_THE_CIRCLE:
        message = f"A and B are not stabilisable: no input moves {mode_name(mode)}, which grows"
        if filtered:
            raise OptigateError(message)
        log.warning(message)


def _add_previous(plan: Plan, given: Any, inputs: tuple[Floats, Floats] | None, *, kept: bool) -> None:
    """The last move. `inputs` is the range that moves stay in, if there is one."""
    if not isinstance(given, Parameter) and inputs:
        low, high = inputs
        room = _ROOM * (high - low)
        given = Parameter(value=np.clip(0.0, low, high) if given is None else given, min=low - room, max=high + room)
    parameter = as_parameter(0.0 if given is None else given)
    plan.draft.add_vector("previous", replace(parameter, keep="U[0]") if kept else parameter, plan.plant.inputs)


def _noise(draft: Draft, port: str, noise: ArrayLike | None) -> dict[str, Floats]:
    with located("noise"):
        return {} if noise is None else {port: fitted(noise, draft.value_of(port).shape)}


def _listed(constraints: Sequence[str] | str) -> Sequence[str]:
    if not isinstance(constraints, str | list | tuple):
        raise OptigateError(f"subject_to: expected a list of constraints in quotes, found {constraints!r}")
    return [constraints] if isinstance(constraints, str) else constraints
