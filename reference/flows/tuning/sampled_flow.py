"""Any flow as a tracker, with one step a sample: a user's network, or a static one as a baseline."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from optigate.graph.algebra import lift, substitute
from optigate.problem import network as written
from optigate.problem.declarations import Solver
from optigate.problem.model import Cases, count, pick
from optigate.reference.flows.networks.base import Option
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.ode import integrate
from optigate.reference.flows.simulate.sampling import Sampling, rate_of
from optigate.reference.flows.simulate.step import Neuron, Step, discretise, state
from optigate.reference.oracle.oracle import Oracle
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError
from optigate.support.runs import Status

from .candidates import candidates_for
from .plan import NoOptimum
from .search import Recipe
from .tracking import MovingOptimum, Tracker

_SURVEYED = 8  # Instants whose optima give the options their first guesses.
_JUDGED = 32  # Samples of the steady half that a trial is judged on. They are drawn, so that no chatter hides between.
_STRIDES = ((-16, -12, -8, -4, 4, 8, 12, 16), (-2, 2), (-1, 1))  # Rungs of an option's ladder, from coarse to fine.
_FORMULAS = ("euler", "three-step")  # The second lags far less, where the gains are low enough for it to be stable.
_ROUNDS = 3
_LEAST_GAIN = 0.9  # A change must bring the error under this share, which keeps it back from the edge of stability.


@dataclass(frozen=True, eq=False)
class SampledFlow(Tracker):
    moving: MovingOptimum
    recipe: Recipe

    @staticmethod
    def tuned_for(moving: MovingOptimum, solver: Solver) -> SampledFlow:
        """The form of the named network that lags least. What the user has set is held."""
        formulas: Sequence[str | None] = [solver.formula]
        if isinstance(solver.network, written.Network):
            if solver.step is not None or "step" in solver.options:
                raise OptigateError(
                    f"the rates of '{solver.network}' are per second, so its step is the sampling gap; "
                    "set its gains with --option"
                )
            solver = replace(solver, step=moving.time.sample)
            if solver.formula is None and "error" in getattr(solver.network, "rates", ()):
                formulas = _FORMULAS
        land = _survey(moving)
        candidates = [form for name in formulas for form in candidates_for(land, replace(solver, formula=name))]
        forms = [SampledFlow(moving, form.recipe)._tuned(form.options) for form in candidates]
        return min(forms, key=lambda form: form.lag) if len(forms) > 1 else forms[0]

    def settings(self) -> dict[str, Any]:
        return {"formula": self.recipe.formula.name, **self.recipe.settings}

    @cached_property
    def step(self) -> Step:
        recipe = self.recipe
        flow = recipe.flow()
        static = discretise(flow, (), recipe.settings["step"], recipe.formula)
        sampling = Sampling(recipe.land.model, self.moving.time.sample, recipe.formula.order)
        return sampling.stream(static.registers, flow.answer, flow.pivots)

    def continuous(self, stream: Cases) -> Floats:
        """The network's time runs by one step in each sampling gap."""
        self.moving.check_continuous(stream)
        model = self.recipe.land.model
        step = self.recipe.settings["step"]
        clock = state("the time", 1)
        now = {self.moving.clock: clock} | {rate_of(p): lift(np.zeros(p.size)) for p in model.parameters}
        flow = self.recipe.flow()
        neurons = [
            replace(n, rate=substitute(n.rate, now), limits=n.limits and tuple(substitute(b, now) for b in n.limits))  # type: ignore[arg-type]
            for n in flow.neurons
        ]
        flow = replace(
            flow,
            neurons=[*neurons, Neuron(clock, lift(0.0), lift(self.moving.time.sample / step))],
            registers=[replace(register, update=substitute(register.update, now)) for register in flow.registers],
            answer=substitute(flow.answer, now),
        )
        times = step * np.arange(1, count(stream) + 1)
        path = integrate(flow, model.bind(self.moving.start(stream)[0]), step, times[-1], 0.0)
        return np.asarray(PchipInterpolator(path.t, np.nan_to_num(path.x), extrapolate=False)(times))

    def _tuned(self, options: Mapping[str, Option]) -> SampledFlow:
        """The settings with the least steady error on the sizing stream, found one option at a time."""
        tried: dict[tuple[Any, ...], SampledFlow] = {}
        best = self
        for _ in range(_ROUNDS):
            before = best
            for name, option in options.items():
                for strides in _STRIDES:
                    near = (
                        tried.setdefault(tuple(f.settings().values()), f) for f in best._moved(name, option, strides)
                    )
                    rival = min(near, key=lambda flow: flow.lag, default=best)
                    best = rival if rival.lag < _LEAST_GAIN * best.lag else best
            if best is before:
                break
        return best

    def _moved(self, name: str, option: Option, strides: tuple[int, ...]) -> Iterator[SampledFlow]:
        settings = self.recipe.settings
        rungs = np.clip(option.ladder.index(settings[name]) + np.array(strides), 0, len(option.ladder) - 1)
        for rung in np.unique(rungs):
            yield replace(self, recipe=replace(self.recipe, settings={**settings, name: option.ladder[rung]}))

    @cached_property
    def lag(self) -> float:
        """The steady error on the sizing stream. It is infinite if the state runs away."""
        stream = self.moving.sizing_stream()
        runs = self.run(stream)
        if (runs.status != Status.CONVERGED).any():
            return np.inf
        instants = self.moving.instants(stream)
        judged = np.random.default_rng(0).permutation(np.arange(count(instants) // 2, count(instants)))[:_JUDGED]
        return float(self.moving.errors_at(pick(instants, judged), runs.x[judged])[0].max())


def _survey(moving: MovingOptimum) -> Landscape:
    """A few instants of the sizing stream that have an optimum, as cases."""
    model = moving.problem.model
    instants = moving.instants(moving.sizing_stream())
    cases = pick(instants, np.linspace(0, count(instants) - 1, _SURVEYED).astype(int))
    cases = {source.name: cases[source.name] for source in (*model.parameters, moving.clock)}
    oracle = Oracle(replace(model, parameters=(*model.parameters, moving.clock), time=None))
    optima = oracle.solve_all(cases)
    if not optima.found.any():
        raise NoOptimum(Status(optima.status[0]))
    return Landscape(model, pick(cases, optima.found), optima.x[optima.found], oracle.convex_quadratic)
