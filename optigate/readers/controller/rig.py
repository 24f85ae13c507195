"""The loop around a controller: the true plant, its noise, and what happens to it when."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from optigate.problem.declarations import fitted, is_whole
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located, unknown

from .draft import Draft, Signal, Term, bracketed, table
from .model import Plan
from .state_space import StateSpace, is_system, state_space

_MATRICES = ("A", "B", "C", "D")
_FIRST_PREVIEWED = {"target": 1, "measured_disturbance": 0}  # The sample, from now, that a preview's row 0 is for.


def true_plant(draft: Draft, model: StateSpace, given: Any, zoh: float | None) -> StateSpace:
    """From a system, or from matrices in the model's own kind of time. C and D are the model's unless given."""
    if is_system(given):
        if not given.dt and model.period is None:
            raise OptigateError("the system is continuous; give the sampling period in seconds as period")
        plant = state_space(draft, given, None, None, None, None if given.dt else model.period)
        if plant.period and model.period and not np.isclose(plant.period, model.period, atol=0):
            raise OptigateError(f"its samples are {plant.period:g} seconds apart, and the model's {model.period:g}")
    else:
        if isinstance(given, list | tuple) and 2 <= len(given) <= len(_MATRICES):
            given = dict(zip(_MATRICES, given, strict=False))
        if not isinstance(given, Mapping) or not {"A", "B"} <= set(given) <= set(_MATRICES):
            raise OptigateError(f"expected (A, B), (A, B, C), (A, B, C, D) or a system, found {given!r:.40}")
        if model.realised and "C" not in given:
            raise OptigateError("the model is a transfer function, so give a system here too, or (A, B, C)")
        matrices = {"C": model.C, "D": None if "C" in given else model.D, **given}
        plant = state_space(draft, zoh=zoh, **matrices)
    if plant.inputs != model.inputs:
        raise OptigateError(f"it has {plant.inputs} inputs, and the model has {model.inputs}")
    return plant


@dataclass(eq=False)
class Rig:
    """Gathers the loop's next values and its start. `known` is the plan without estimated disturbances."""

    known: Plan
    plant: StateSpace
    next: dict[str, str] = field(default_factory=dict)
    start: dict[str, Floats] = field(default_factory=dict)
    state: Signal = field(default_factory=lambda: Signal("state"))

    @property
    def _draft(self) -> Draft:
        return self.known.draft

    @property
    def _input(self) -> Signal:
        return Signal("(U[0] + load)" if "load" in self.next else "U[0]")

    def add_scenario(self, scenario: Any, *, measured: bool) -> None:
        """Each signal's steps, or its next value. The loads are there only if the scenario names them."""
        draft = self._draft
        loads = {"load": self.plant.inputs} | ({"output_load": self.plant.outputs} if measured else {})
        own = {"state", "measured", "previous"}
        free = [name for name, parameter in draft.parameters.items() if name not in own and not parameter.keep]
        for name, course in table("scenario", scenario, '{"load": {40: 0.5}}').items():
            with located("scenario"):
                if name in loads:
                    draft.add_vector(name, 0.0, loads[name])
                elif name not in free:
                    raise unknown("signal", name, [*loads, *free])
            with located(f"scenario.{name}"):
                if isinstance(course, str):
                    self.next[name] = course
                else:
                    self._add_steps(name, course)
        for name in _FIRST_PREVIEWED:
            if self._is_previewed(name):
                self._slide(name)

    def _is_previewed(self, name: str) -> bool:
        return name in _FIRST_PREVIEWED and name in self._draft.parameters and self._draft.value_of(name).ndim == 2

    def _add_steps(self, name: str, course: Any) -> None:
        """Of a preview, this gives the next value of the last row alone."""
        draft = self._draft
        if "k" in draft.constants or "k" in draft.parameters:
            raise OptigateError("steps need k for the sample's number; rename the constant or parameter k")
        value = draft.value_of(name)
        staged = self._is_previewed(name)
        shape = value.shape[1:] if staged else value.shape
        times, values = _steps(course, shape)
        ahead = np.arange(len(value)) + _FIRST_PREVIEWED[name] if staged else np.zeros(1)  # Each row's first sample.
        passed = np.searchsorted(times, ahead, side="right")
        if passed.any():
            first = np.where(passed[:, None] > 0, values[passed - 1], value.reshape(len(ahead), -1))
            self.start[name] = first.reshape(value.shape)
        last = f"{name}[-1]" if staged else name if name.isidentifier() else f"`{name}`"
        due = f"pos(1 - abs(k + {int(ahead[-1]) + 1} - {times.tolist()}))"  # 1 for a step that is due, and else 0.
        levels = values.tolist() if shape else values[:, 0].tolist()
        if len(shape) == 2:
            self.next[name] = f"{last} + ({due} @ ({levels} - {last}.reshape(-1))).reshape{shape}"
        else:
            self.next[name] = f"{last} + {due} @ ({levels} - {last})"

    def _slide(self, name: str) -> None:
        """A preview moves up a row. The new last row is the scenario's next value, or else the old one."""
        stages, size = self._draft.value_of(name).shape
        if name not in self.next and not np.ptp(self._draft.value_of(name), axis=0).any():
            return
        newest = bracketed(self.next.get(name, f"{name}[-1]"))
        slide = self._draft.constant("slide", np.eye(stages, k=1))
        last_row = self._draft.constant("last_row", np.eye(stages)[:, -1:])
        self.next[name] = f"{slide} @ {name} + {last_row} @ [{newest} + {[0] * size}]"

    def _following(self) -> str:
        """The true plant's next state."""
        model, plant = self.known.plant, self.plant
        if plant is model:
            return self.known.now().step(self.state, self._input)
        known = self.known.now().disturbances
        if known and plant.states != model.states:
            raise OptigateError(f"plant: E and offset are for {model.states} states, and it has {plant.states}")
        if plant.states == model.states and _is_sampled(plant) == _is_sampled(model):
            known = [replace(d, on_states=Term.fixed(plant.hold @ d.as_given)) for d in known]
        A, B = self._draft.text("A_plant", plant.transition), self._draft.text("B_plant", plant.drive)
        return " + ".join([self.state.times(A), self._input.times(B), *(t for d in known for t in d.push(self._draft))])

    def outputs(self, state: Signal, output_load: str) -> str:
        """The true plant's outputs, with the present move applied."""
        terms = [state.times(self._draft.constant("C_plant", self.plant.C))]
        terms += self._draft.product("D_plant", self.plant.D, self._input)
        return " + ".join(terms + ([bracketed(output_load)] if "output_load" in self.next else []))

    def add_plant(self, port: str, *, noisy: bool) -> None:
        """The plant's state is hidden from the core, unless it comes to the `port` without noise."""
        draft, plant, model = self._draft, self.plant, self.known.plant
        seen = "outputs" if port == "measured" else "states"
        if getattr(plant, seen) != getattr(model, seen):
            raise OptigateError(
                f"plant: it has {getattr(plant, seen)} {seen}, and the model has {getattr(model, seen)}"
            )
        if plant.outputs != model.outputs:  # The core sees the states, and the outputs are the model's names for them.
            self.plant = replace(plant, C=model.C, D=model.D)
        if port == "measured" or noisy:
            first = draft.value_of(port)
            first = np.linalg.lstsq(plant.C, first)[0].astype(np.float64) if port == "measured" else first
            self.state = draft.add_vector("plant_state", first, plant.states)
        following = self._following()
        self.next = {self.state.text: following, **self.next}
        if port == "measured":
            self.next[port] = self.outputs(Signal(f"({following})"), self.next.get("output_load", ""))
        elif noisy:
            self.next[port] = following


def _is_sampled(plant: StateSpace) -> bool:
    return not np.array_equal(plant.hold, np.eye(plant.states))


def _steps(course: Any, shape: Sequence[int]) -> tuple[Floats, Floats]:
    """The samples at which a signal steps, in order, and a row for the value that it takes at each."""
    if not isinstance(course, Mapping) or not course:
        raise OptigateError(f"expected values by sample, such as {{40: 0.5}}, or an expression, found {course!r:.40}")
    steps = {}
    for key, value in course.items():
        if not (is_whole(key) or isinstance(key, str)) or not re.fullmatch("[0-9]{1,9}", str(key).strip()):
            raise OptigateError(f"a step is at a sample's number, which is a whole number from 0, found {key!r}")
        if int(key) in steps:
            raise OptigateError(f"there are two steps at sample {int(key)}")
        with located(str(key)):
            steps[int(key)] = fitted(value, tuple(shape))
    times = sorted(steps)
    return np.array(times), np.array([steps[time] for time in times])
