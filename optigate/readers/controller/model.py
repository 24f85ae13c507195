"""The controller's model: the plant, what else moves it, and the stages of the plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optigate.problem.declarations import Parameter, Variable, is_whole, numbers
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import OptigateError, located, unknown

from .draft import Draft, Signal, Term
from .state_space import StateSpace, matrix_of

_LONGEST_HORIZON = 1000


@dataclass(frozen=True, eq=False)
class Disturbance:
    """A `signal` that adds `on_states` times itself to x⁺, and `on_outputs` times itself to y.

    `as_given` is `on_states` before the plant was sampled. `name` is what the problem calls `on_states`.
    """

    name: str
    signal: Signal
    on_states: Term
    on_outputs: Floats
    as_given: Floats

    @property
    def size(self) -> int:
        return int(self.on_outputs.shape[1])

    def push(self, draft: Draft) -> list[str]:
        """Its part of the next state, as the terms of a sum."""
        matrix = self.on_states
        return [self.signal.times(matrix.text)] if matrix.text else draft.product(self.name, matrix.value, self.signal)

    def now(self) -> Disturbance:
        return replace(self, signal=self.signal.at("0"))


def _on_states(name: str, signal: Signal, plant: StateSpace, matrix: Floats) -> Disturbance:
    silent = np.zeros((plant.outputs, matrix.shape[1]))
    return Disturbance(name, signal, Term.fixed(plant.hold @ matrix), silent, matrix)


def estimated_disturbance(plant: StateSpace, given: Any) -> Disturbance:
    """It is constant as far as the model knows, and the filter finds its value."""
    signal = Signal("disturbance")
    if isinstance(given, str):
        if given == "input":
            return Disturbance("Bd", signal, plant.drive, plant.D, plant.B)
        if given != "output":
            raise unknown("kind", given, ("input", "output"))
        given = 0, np.eye(plant.outputs)
    if isinstance(given, Mapping) and given and set(given) <= {"Bd", "Cd"}:
        given = given.get("Bd", 0), given.get("Cd", 0)
    if not isinstance(given, Sequence) or len(given) != 2:
        raise OptigateError(f'expected "input", "output" or the pair (Bd, Cd), found {given!r:.40}')
    count = max(numbers(given[0]).size // plant.states, numbers(given[1]).size // plant.outputs, 1)
    with located("Bd"):
        on_states = matrix_of(given[0], plant.states, count)
    with located("Cd"):
        return replace(_on_states("Bd", signal, plant, on_states), on_outputs=matrix_of(given[1], plant.outputs, count))


def known_disturbance(
    draft: Draft, plant: StateSpace, given: ArrayLike | Parameter | None, E: ArrayLike | None, stages: int | None
) -> list[Disturbance]:
    """The measured disturbance, if there is one. With `stages`, it is known for so many samples ahead."""
    if given is None and E is None:
        return []
    if given is None or E is None:
        raise OptigateError("measured_disturbance and E go together: the model gains the term E @ measured_disturbance")
    with located("E"):
        matrix = plant.columns(E)
    name, size = "measured_disturbance", matrix.shape[1]
    signal = draft.add_preview(name, given, size, stages) if stages else draft.add_vector(name, given, size)
    return [_on_states("E", signal, plant, matrix)]


def known_offset(draft: Draft, plant: StateSpace, given: ArrayLike | str | None) -> list[Disturbance]:
    """The model's further term, if it has one."""
    if given is None:
        return []
    with located("offset"):
        offset = draft.term(given)
        matrix_of(np.ones_like(offset.value), plant.states, 1)
    offset = offset.reshaped((plant.states,))
    present = np.diag(((offset.low != 0) | (offset.high != 0)).astype(np.float64))
    return [_on_states("Bo", Signal(draft.text("offset", offset)), plant, present)]


def block_lengths(horizon: int, blocks: Sequence[int] | None, control_horizon: int | None) -> Ints:
    """For how many samples each planned move is held."""
    if not is_whole(horizon) or not 1 <= horizon <= _LONGEST_HORIZON:
        raise OptigateError(f"horizon must be a whole number from 1 to {_LONGEST_HORIZON:,}, found {horizon!r}")
    if blocks is None:
        moves = horizon if control_horizon is None else control_horizon
        if not is_whole(moves) or not 1 <= moves <= horizon:
            raise OptigateError(f"control_horizon must be a whole number from 1 to {horizon}, found {moves!r}")
        return np.array([1] * (moves - 1) + [horizon - moves + 1])
    if control_horizon is not None:
        raise OptigateError("give one of blocks and control_horizon")
    listed = blocks.tolist() if isinstance(blocks, np.ndarray) else blocks
    if not isinstance(listed, list | tuple | range) or not all(is_whole(length) and length > 0 for length in listed):
        raise OptigateError(f"blocks: expected positive whole numbers such as [1, 2, 4], found {blocks!r:.40}")
    if sum(listed) != horizon:
        raise OptigateError(f"blocks: they add up to {sum(listed)} samples, and the horizon is {horizon}")
    return np.array(listed)


def previewed(preview: bool | str, **signals: Any) -> list[str]:
    """Which of the `signals` have a row for each stage."""
    present = [name for name, given in signals.items() if given is not None]
    with located("preview"):
        if not isinstance(preview, bool | np.bool_ | str):
            raise OptigateError(f"expected True, or the name of one signal, found {preview!r:.40}")
        if isinstance(preview, str) and preview not in signals:
            raise unknown("signal", preview, signals)
        chosen = [name for name in present if preview == name or (preview and not isinstance(preview, str))]
        if preview and not chosen:
            raise OptigateError(
                f"there is no {preview if isinstance(preview, str) else ' or '.join(signals)} to preview"
            )
    return chosen


@dataclass(frozen=True, eq=False)
class Plan:
    """The variable `X` has a row for each sample from now to the horizon, and `U` one for each of the `blocks`."""

    draft: Draft
    plant: StateSpace
    blocks: Ints
    disturbances: Sequence[Disturbance]

    @property
    def horizon(self) -> int:
        return int(self.blocks.sum())

    @property
    def inputs(self) -> str:
        """The input of each stage."""
        if len(self.blocks) == self.horizon:
            return "U"
        return f"({self.draft.constant('blocks', np.repeat(np.eye(len(self.blocks)), self.blocks, axis=0))} @ U)"

    @property
    def changes(self) -> list[tuple[str, str]]:
        """The inputs' changes, each with the blocks that it covers."""
        return [("(U[0] - previous)", "[0]"), ("(U[1:] - U[:-1])", "[1:]")][: len(self.blocks)]

    def step(self, states: Signal, inputs: Signal) -> str:
        """The states that follow."""
        A, B = self.draft.text("A", self.plant.transition), self.draft.text("B", self.plant.drive)
        pushes = [term for disturbance in self.disturbances for term in disturbance.push(self.draft)]
        return " + ".join([states.times(A), inputs.times(B), *pushes])

    def now(self) -> Plan:
        """With only the present value of what is previewed."""
        return replace(self, disturbances=[disturbance.now() for disturbance in self.disturbances])

    def shifts(self, mixing: Floats) -> list[str]:
        """The disturbances' part of `mixing` times the outputs, as the terms of a sum."""
        return [term for d in self.disturbances for term in self.draft.product("Cd", mixing @ d.on_outputs, d.signal)]

    def add_dynamics(self, start: str) -> None:
        self.draft.variables["X"] = Variable(size=[self.horizon + 1, self.plant.states])
        self.draft.variables["U"] = Variable(size=[len(self.blocks), self.plant.inputs])
        following = self.step(Signal("X[:-1]", staged=True), Signal(self.inputs, staged=True))
        self.draft.constraints += [f"X[0] == {start}", f"X[1:] == {following}"]
