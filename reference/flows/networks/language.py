"""Gives a user's network its meaning for a problem, after which it is a network like any other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from optigate.graph.algebra import apply, concatenate, lift, named, substitute
from optigate.graph.calculus import gradient
from optigate.graph.nodes import Named, Node, Source
from optigate.problem import network as written
from optigate.problem.calls import Function
from optigate.problem.expression import Parser
from optigate.problem.model import Model
from optigate.problem.tensor import Tensor, describe
from optigate.reference.flows.simulate.sampling import rate_of
from optigate.reference.flows.simulate.step import Flow, Neuron, state
from optigate.support.errors import OptigateError

from .base import Network, Option, Settings, counted, gain, no_kinks, one_sided, zeros
from .equations import conditions_of, equality_gaps, is_system
from .landscape import Landscape
from .optimality import Conditions
from .projection import objective_gradient

_LINEAR_RUNGS = 17  # Of a range that reaches zero, and so has no octaves.


def network_of(text: written.Network) -> Network:
    return Network(
        name=text.name,
        flow=lambda land, settings: _Reading(text, land.model, settings).flow(),
        options=partial(_options, text),
        objection=partial(_objection, text),
    )


def _inequality_gaps(model: Model) -> Node:
    """g of g(x) <= 0."""
    straight, _ = one_sided(model.rows[~model.rows.equal], model.x)
    return concatenate([straight, model.curved[~model.curved_equal]])


def _objection(text: written.Network, land: Landscape) -> str | None:
    """A network that never reads a part of the problem cannot be solving it."""
    model = land.model
    read = text.parts_read()
    if "error" in read:
        read |= {"f", "h"} | ({"P"} if "error" in text.rates and is_system(model) else set())
    sizes = equality_gaps(model).size, _inequality_gaps(model).size, int(model.bounded.sum())
    parts = {
        "f": ("variable" in model.objective.roles, "an objective"),
        "h": (sizes[0], counted(sizes[0], "equality row")),
        "g": (sizes[1], counted(sizes[1], "inequality row")),
        "P": (sizes[2], counted(sizes[2], "bounded variable")),
    }
    for name, (present, part) in parts.items():
        if present and name not in read:
            return f"never reads {name}(x), and this problem has {part}"
    return no_kinks(model)


def _option(given: float | Sequence[float]) -> Option:
    """The ends of the range, and between them the values that cost one adder at most. The guess is the middle one."""
    least, most = written.ends(given)
    between = gain(least, octaves=100).ladder if least > 0 else np.linspace(least, most, _LINEAR_RUNGS).tolist()
    ladder = sorted({least, most, *(value for value in between if least < value < most)})
    return Option(ladder, ladder[(len(ladder) - 1) // 2], signed=True)


def _options(text: written.Network, land: Landscape) -> dict[str, Option]:
    """Unless the file sets the step, it is tuned: from 1 for a projection, and else from what the problem allows."""
    options = {name: _option(given) for name, given in text.options.items()}
    if "step" in options:
        return options | {"step": replace(options["step"], signed=False)}
    guesses = {name: option.guess for name, option in options.items()}
    reading = _Reading(text, land.model, guesses)
    if reading.projects:
        return options | {"step": gain(1.0, most=1.0)}
    return options | {"step": gain(1.0 if "error" in text.rates else 0.5 / max(land.stiffness, land.row_norm**2, 1.0))}


def _vector(node: Node) -> Tensor:
    return Tensor((node.size,), node)


def _nameless(node: Node) -> Node:
    return node.operands[0] if isinstance(node, Named) else node


class _Reading:
    """The expressions of a network as graphs, for one model and one value of each option.

    While they are read, a term is a source of its own. That makes it a constant to `gradient`.
    """

    def __init__(self, text: written.Network, model: Model, settings: Settings) -> None:
        self._text = text
        self._model = model
        self._settings = settings
        self._x = state("x", model.size)
        self._terms: dict[Node, Node] = {}
        self._objectives: dict[Node, Node] = {}  # Each f(v) so far, with its v.
        self._projections: set[Node] = set()

    @cached_property
    def _conditions(self) -> Conditions:
        conditions = conditions_of(self._model)
        if conditions.bounded.any():
            raise OptigateError("error has no meaning under bounds or inequalities; use f(x), g(x) and P(x)")
        if conditions.z.size > self._x.size and "error" not in self._text.rates:
            raise OptigateError("error includes multipliers here, which only its own rate can move; use f(x) and h(x)")
        return conditions

    @cached_property
    def _multipliers(self) -> Source:
        return state("multipliers", self._conditions.z.size - self._x.size)

    def _at_states(self, node: Node) -> Node:
        """A node of the conditions, in terms of the states."""
        z = concatenate([self._x, self._multipliers]) if self._multipliers.size else self._x
        return substitute(node, {self._conditions.z: z})

    def _size(self, size: str | int) -> int:
        if size == "error":
            return self._conditions.g.size
        sizes = {"x": self._x, "h": equality_gaps(self._model), "g": _inequality_gaps(self._model)}
        return size if isinstance(size, int) else sizes[size].size

    @cached_property
    def _states(self) -> dict[str, Source]:
        states = {}
        for name, size in self._text.states.items():
            with self._text.at(f"states.{name}"):
                states[name] = state(name, self._size(size))
        return states

    def _point(self, v: Tensor) -> Node:
        if v.node.size != self._x.size:
            raise OptigateError(f"the argument has {describe(v.shape)}, and x has {describe((self._x.size,))}")
        return v.node

    def _objective(self, v: Tensor, /) -> Tensor:
        value = self._model.at(self._model.objective, self._point(v))
        self._objectives[value] = v.node
        return Tensor((), value)

    def _projection(self, v: Tensor, /) -> Tensor:
        projected = self._model.project(self._point(v))
        self._projections.add(_nameless(self._resolved(projected)))
        return _vector(projected)

    def _gradient(self, value: Tensor, by: Tensor, /) -> Tensor:
        if value.node.size != 1:
            raise OptigateError(f"a gradient is of a single value, and this has {describe(value.shape)}; use sum()")
        if not by.node.size:
            return by
        if not isinstance(by.node, Source):
            raise OptigateError("the second argument must be the name of x, of a state or of a term")
        of_objective = self._objectives.get(value.node) == by.node
        slope = objective_gradient(self._model, by.node) if of_objective else gradient(value.node, by.node)
        return Tensor(by.shape, slope)

    @cached_property
    def _functions(self) -> dict[str, Function]:
        model = self._model
        return {
            "f": (self._objective, "f(x)"),
            "h": (lambda v, /: _vector(model.at(equality_gaps(model), self._point(v))), "h(x)"),
            "g": (lambda v, /: _vector(model.at(_inequality_gaps(model), self._point(v))), "g(x)"),
            "P": (self._projection, "P(x)"),
            "gradient": (self._gradient, "gradient(value, x)"),
            "sign": (lambda v, /: Tensor(v.shape, apply("sign", v.node)), "sign(v)"),
        }

    def _resolved(self, node: Node) -> Node:
        """`node`, with the values of the terms in it."""
        return substitute(node, self._terms)

    @cached_property
    def _scope(self) -> dict[str, Tensor]:
        text = self._text
        scope = {"x": _vector(self._x)}
        scope |= {name: _vector(source if source.size else zeros(0)) for name, source in self._states.items()}
        scope |= {name: Tensor.of(float(self._settings[name])) for name in text.options}
        if self._model.time:
            scope["t"] = Tensor((), self._model.time)
        if "error" in text.parts_read():
            with text.at("error"):
                scope["error"] = _vector(named("error", self._at_states(self._conditions.g)))
        for name in text.terms_in_order():
            with text.at(f"terms.{name}"):
                value = Parser(text.terms[name], scope, self._functions).value()
            if "state" in value.node.roles:
                stand_in = state(f"term {name}", value.node.size)
                self._terms[stand_in] = named(name, self._resolved(value.node))
                value = Tensor(value.shape, stand_in)
            scope[name] = value
        return scope

    def _rate(self, name: str, size: int) -> Node:
        scope = self._scope
        with self._text.at(f"rates.{name}"):
            rate = Parser(self._text.rates[name], scope, self._functions).value()
            if rate.shape and rate.node.size != size:
                raise OptigateError(f"the rate has {describe(rate.shape)}, and {name} has {describe((size,))}")
        return self._resolved(rate.node + np.zeros(size))

    @cached_property
    def _rate_of_x(self) -> Node:
        return self._rate("x", self._x.size)

    @property
    def projects(self) -> bool:
        """Whether dx/dt = P(...) - x. A step of at most 1 then mixes two points of the box, so x stays inside."""
        if "x" not in self._text.rates:
            return False
        return _nameless(_nameless(self._rate_of_x) + self._x) in self._projections

    def _following_error(self) -> tuple[list[Neuron], Node]:
        """Zhang's design: the move of z that gives the error its rate, which is J·dz/dt + ∂error/∂t."""
        model = self._model
        rate = self._rate("error", self._scope["error"].node.size)
        conditions = self._conditions
        if model.time:
            rate -= conditions.drift({model.time: lift(1.0)} | {p: rate_of(p) for p in model.parameters})
        move, pivots = (self._at_states(node) for node in conditions.newton(named("drive", rate)))
        move = named("move", move)
        neurons = [
            Neuron(self._x, model.start, move[: model.size], limits=(model.lower, model.upper)),
            Neuron(self._multipliers, zeros(self._multipliers.size), move[model.size :]),
        ]
        return neurons, pivots

    def flow(self) -> Flow:
        model = self._model
        if "error" in self._text.rates:
            neurons, pivots = self._following_error()
        else:
            inside = self.projects and self._settings["step"] <= 1
            neurons, pivots = (
                [Neuron(self._x, model.start, self._rate_of_x, within=model.box if inside else None)],
                zeros(0),
            )
        neurons += [Neuron(y, zeros(y.size), self._rate(name, y.size)) for name, y in self._states.items()]
        present = [neuron for neuron in neurons if neuron.state.size]
        return Flow(neurons=present, answer=model.at(model.answer, self._x), pivots=pivots)
