"""Linear model predictive control, stated stage by stage and with the plant around it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from optigate.problem.declarations import (
    Input,
    Loop,
    Parameter,
    Solver,
    Variable,
    check_order,
    fitted,
    numbers,
    positive,
)
from optigate.problem.problem import Problem
from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError, located, unknown

from .state_space import StateSpace, riccati_cost, state_space, steady_state, weight_matrix

_LONGEST_HORIZON = 1000
_ROOM = 0.01  # Of the inputs' range. An answer may pass its limit by the tolerance, and comes back as `previous`.

Limit = ArrayLike | None


def mpc(
    A: Any,
    B: ArrayLike | None = None,
    *,
    horizon: int,
    state: ArrayLike | Parameter,
    C: ArrayLike | None = None,
    zoh: float | None = None,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    S: ArrayLike | None = None,
    terminal: ArrayLike | Literal["riccati"] | None = None,
    target: ArrayLike | Parameter | None = None,
    T: ArrayLike | None = None,
    u_min: Limit = None,
    u_max: Limit = None,
    du_min: Limit = None,
    du_max: Limit = None,
    y_min: Limit = None,
    y_max: Limit = None,
    soft: Mapping[str, float] | None = None,
    previous: ArrayLike | Parameter | None = None,
    samples: int = 100,
    solver: Solver | None = None,
    name: str = "mpc",
) -> Problem:
    """The predictive controller of the plant x⁺ = A x + B u, y = C x, with that plant as its loop.

    It minimises the sum of x'Qx + u'Ru + Δu'SΔu over the horizon, with x and u measured from the target. The
    variables are the states `X` and the inputs `U`, one row a stage, and the core gives out `U[0]`. Its inputs are
    `state`, and `target` and `previous` where they are needed.

    A weight is a number, a diagonal or a matrix. A limit is a number, or one for each channel, which may be infinite.

    Args:
        A: The state matrix, or a state-space system of python-control or SciPy, which also gives B, C and D.
        B: The input matrix.
        horizon: The number of moves that are planned.
        state: Where the loop starts, or a `Parameter` that also has the state's range or samples.
        C: The output matrix. By default the system's, or else the outputs are the states.
        zoh: The sampling period of a continuous plant, which is then discretised with a zero-order hold.
        Q: The weight of the states, or of the outputs if it has their size and not the states'.
        R: The weight of the inputs.
        S: The weight of the inputs' changes from one sample to the next.
        terminal: The weight of the last state, or "riccati" for the cost of the unconstrained regulator. By default Q.
        target: A value or a `Parameter`: the state to reach. If it has the outputs' size and not the states', it is
            the outputs to hold, and the controller aims at the steady state and inputs that give them.
        T: Makes T @ target the state to reach.
        u_min, u_max: Limits of the inputs.
        du_min, du_max: Limits of the inputs' changes from one sample to the next.
        y_min, y_max: Limits of the outputs, from the next sample on.
        soft: For each of "u", "du" and "y" whose limits may be passed, the w in the cost w·(s + s²) of an excess s.
        previous: The input of the sample before, as a value or a `Parameter`. By default 0, within the inputs' limits.
        samples: The length of the closed loop.
        solver: Choices for the design.
        name: The name of the core.
    """
    plant = state_space(A, B, C, zoh)
    if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or not 1 <= horizon <= _LONGEST_HORIZON:
        raise OptigateError(f"horizon must be a whole number from 1 to {_LONGEST_HORIZON:,}, found {horizon!r}")
    limits = {
        "u": _limits("u", u_min, u_max, plant.inputs),
        "du": _limits("du", du_min, du_max, plant.inputs),
        "y": _limits("y", y_min, y_max, plant.outputs),
    }
    penalties = _penalties(soft, limits)
    draft = _Draft(plant, int(horizon))
    draft.add_dynamics(state)
    draft.add_tracking(Q, R, terminal, target, T)
    if S is not None or limits["du"]:
        draft.add_previous(previous, None if "u" in penalties else limits["u"])
    elif previous is not None:
        raise OptigateError("previous: only S, du_min and du_max need it")
    if S is not None:
        draft.add_rate_cost(S)
    for kind, limit in limits.items():
        if limit:
            draft.add_limits(kind, limit, penalties.get(kind))
    return Problem(
        name=name,
        minimize=" + ".join(draft.costs),
        subject_to=draft.constraints,
        outputs=["U[0]"],
        variables=draft.variables,
        constants=draft.constants,
        parameters=draft.parameters,
        loop=Loop(next=draft.next, samples=samples),
        solver=solver,
    )


@dataclass(frozen=True)
class _Limits:
    """The least and greatest value of each channel, infinite where there is none."""

    low: Floats
    high: Floats

    @property
    def limited(self) -> Bools:
        return np.isfinite(self.low) | np.isfinite(self.high)


def _limits(kind: str, low: Limit, high: Limit, channels: int) -> _Limits | None:
    with located(f"{kind}_min"):
        least = fitted(-np.inf if low is None else low, (channels,), infinite=True)
    with located(f"{kind}_max"):
        most = fitted(np.inf if high is None else high, (channels,), infinite=True)
    with located(f"{kind}_min and {kind}_max"):
        check_order(least, most)
    found = _Limits(least, most)
    return found if found.limited.any() else None


def _penalties(soft: Mapping[str, float] | None, limits: Mapping[str, _Limits | None]) -> dict[str, float]:
    with located("soft"):
        if not isinstance(soft, Mapping | None):
            raise OptigateError(f'expected weights by kind of limit, such as {{"y": 1000}}, found {soft!r}')
        for kind in soft or {}:
            if kind not in limits:
                raise unknown("kind of limit", kind, limits)
            if not limits[kind]:
                raise OptigateError(f"there is no {kind}_min or {kind}_max to soften")
        return {kind: positive(weight, f"the weight of {kind}") for kind, weight in (soft or {}).items()}


def _parameter(name: str, given: ArrayLike | Parameter, size: int | None) -> Parameter:
    """A vector input of the core. Without a `size`, it has that of the value, the samples or the range."""
    parameter = given if isinstance(given, Parameter) else Parameter(value=given)
    with located(name):
        if size is None:
            ends = [numbers(end, infinite=True).size for end in (parameter.min, parameter.max) if end is not None]
            size = max(Input.of(replace(parameter, min=None, max=None)).low.size, *ends, 1)
        elif parameter.size is not None and Input.of(parameter).low.size != size:
            raise OptigateError(f"size is {parameter.size}, and the plant needs {size}")
        parameter = replace(parameter, size=size)
        if Input.of(parameter).value is None:
            raise OptigateError("give it samples, a value, or min and max")
    return parameter


@dataclass
class _Draft:
    """The parts of the problem, as they are gathered."""

    plant: StateSpace
    horizon: int
    costs: list[str] = field(default_factory=list)
    constraints: list[str] = field(default_factory=list)
    variables: dict[str, Variable] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    next: dict[str, str] = field(default_factory=dict)

    def add_dynamics(self, state: ArrayLike | Parameter) -> None:
        plant = self.plant
        self.variables["X"] = Variable(size=[self.horizon + 1, plant.states])
        self.variables["U"] = Variable(size=[self.horizon, plant.inputs])
        self.constants |= {"A": plant.A, "B": plant.B}
        self.parameters["state"] = _parameter("state", state, plant.states)
        self.constraints += ["X[0] == state", "X[1:] == X[:-1] @ A.T + U @ B.T"]
        self.next["state"] = "A @ state + B @ U[0]"

    def _add_cost(self, rows: str, name: str, weight: Floats) -> None:
        """The sum of v'·weight·v over the `rows`."""
        if not weight.any():
            return
        diagonal = np.diagonal(weight)
        if (weight == np.diag(diagonal)).all():
            self.constants[name] = diagonal
            self.costs.append(f"sum({name} * {rows}**2)")
        else:
            self.constants[name] = weight
            self.costs.append(f"sum(({rows} @ {name}) * {rows})")

    def add_tracking(
        self, Q: ArrayLike, R: ArrayLike, terminal: Any, target: ArrayLike | Parameter | None, T: ArrayLike | None
    ) -> None:
        plant = self.plant
        with located("Q"):
            state_weight = plant.state_weight(Q)
        with located("R"):
            input_weight = weight_matrix(R, plant.inputs)
        with located("terminal"):
            if not isinstance(terminal, str):
                last_weight = state_weight if terminal is None else plant.state_weight(terminal)
            elif terminal.lower() == "riccati":
                last_weight = riccati_cost(plant, state_weight, input_weight)
            else:
                raise OptigateError(f'expected a weight or "riccati", found {terminal!r}')
        if not (state_weight.any() or last_weight.any()):
            raise OptigateError("Q: all weights of the states are zero, so there is nothing to control")
        state_aim, input_aim = self._aims(target, T)
        if terminal is None:
            self._add_cost(_less("X[1:]", state_aim), "Q", state_weight)
        else:
            if self.horizon > 1:
                self._add_cost(_less("X[1:-1]", state_aim), "Q", state_weight)
            self._add_cost(_less("X[-1]", state_aim), "P", last_weight)
        self._add_cost(_less("U", input_aim), "R", input_weight)

    def _aims(self, target: ArrayLike | Parameter | None, T: ArrayLike | None) -> tuple[str, str]:
        """The expressions for the state and the input to reach. An empty one is zero."""
        plant = self.plant
        if target is None:
            if T is not None:
                raise OptigateError("T: there is no target for it to multiply")
            return "", ""
        if T is not None:
            with located("T"):
                self.constants["T"] = plant.columns(T)
            self.parameters["target"] = _parameter("target", target, self.constants["T"].shape[1])
            return "T @ target", ""
        self.parameters["target"] = _parameter("target", target, None)
        size = self.parameters["target"].size
        if size == plant.states:
            return "target", ""
        with located("target"):
            if size != plant.outputs:
                raise OptigateError(
                    f"expected {plant.states} states or {plant.outputs} outputs, found {size} entries; "
                    "give T to say which states they are"
                )
            self.constants["T"], self.constants["Tu"] = steady_state(plant)
        return "T @ target", "Tu @ target"

    def add_previous(self, previous: ArrayLike | Parameter | None, hard: _Limits | None) -> None:
        if not isinstance(previous, Parameter) and hard and np.isfinite(hard.high - hard.low).all():
            room = _ROOM * (hard.high - hard.low)
            value = np.clip(0.0, hard.low, hard.high) if previous is None else previous
            previous = Parameter(value=value, min=hard.low - room, max=hard.high + room)
        self.parameters["previous"] = _parameter("previous", 0.0 if previous is None else previous, self.plant.inputs)
        self.next["previous"] = "U[0]"

    def _changes(self) -> list[tuple[str, str]]:
        """The inputs' changes, each with the stages that it covers."""
        return [("(U[0] - previous)", "[0]"), ("(U[1:] - U[:-1])", "[1:]")][: self.horizon]

    def add_rate_cost(self, S: ArrayLike) -> None:
        with located("S"):
            weight = weight_matrix(S, self.plant.inputs)
        for change, _ in self._changes():
            self._add_cost(change, "S", weight)

    def _limited_signals(self, kind: str, limits: _Limits) -> list[tuple[str, str]]:
        """The channels of `kind` that have limits, as expressions, each with the stages that it covers."""
        if kind == "y":
            self.constants["C"] = self.plant.C[limits.limited]
            if not self.plant.D[limits.limited].any():
                return [("X[1:] @ C.T", "")]
            self.constants["D"] = self.plant.D[limits.limited]
            return [("X[1:] @ C.T + U @ D.T", "")]
        signals = self._changes() if kind == "du" else [("U", "")]
        if limits.limited.all():
            return signals
        self.constants[f"{kind}_channels"] = np.eye(self.plant.inputs)[:, limits.limited]
        return [(f"{signal} @ {kind}_channels", stages) for signal, stages in signals]

    def add_limits(self, kind: str, limits: _Limits, penalty: float | None) -> None:
        """Soft limits get a variable for their excess, which costs `penalty`."""
        if kind == "u" and penalty is None:
            each_stage = (self.horizon, 1)
            least, most = np.tile(limits.low, each_stage), np.tile(limits.high, each_stage)
            self.variables["U"] = replace(self.variables["U"], min=least, max=most)
            return
        low, high, excess = f"{kind}_min", f"{kind}_max", f"{kind}_excess"
        self.constants |= {low: limits.low[limits.limited], high: limits.high[limits.limited]}
        if penalty is None:
            self.constraints += [f"{low} <= {signal} <= {high}" for signal, _ in self._limited_signals(kind, limits)]
            return
        self.variables[excess] = Variable(size=[self.horizon, int(limits.limited.sum())], min=0)
        self.costs.append(f"{penalty!r} * sum({excess} + {excess}**2)")
        for signal, stages in self._limited_signals(kind, limits):
            if np.isfinite(limits.low).any():
                self.constraints.append(f"{signal} + {excess}{stages} >= {low}")
            if np.isfinite(limits.high).any():
                self.constraints.append(f"{signal} - {excess}{stages} <= {high}")


def _less(rows: str, aim: str) -> str:
    return f"({rows} - {aim})" if aim else rows
