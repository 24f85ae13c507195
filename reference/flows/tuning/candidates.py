"""The networks, scalings and forms that the user's choices leave for the tuner to try."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from optigate.problem import network as written
from optigate.problem.declarations import Solver
from optigate.reference.flows.networks import NETWORKS
from optigate.reference.flows.networks.base import Network, Option
from optigate.reference.flows.networks.landscape import SCALINGS, Landscape
from optigate.reference.flows.networks.language import network_of
from optigate.reference.flows.simulate.formulas import Formula
from optigate.support.errors import OptigateError, located, unknown

from .condensing import condensed
from .search import Candidate, Recipe

_GENERAL_OPTIONS = ("scaling", "unstable")  # These belong to no one network.
_SMALLEST_OPTION = 1e-30
_LARGEST_OPTION = 1e12


def read_formula(solver: Solver, default: str, step: float | None) -> Formula:
    """The chosen formula. An unstable one is refused unless the option `unstable` asks to study it."""
    with located("formula"):
        formula = Formula.parse(solver.formula or default)
        if (objection := formula.objection(step)) and not solver.options.get("unstable"):
            raise OptigateError(f"{objection}; to watch it diverge, add --option unstable=1")
    return formula


def _checked(name: str, value: Any, option: Option) -> Any:
    if isinstance(option.guess, str):
        if value not in option.ladder:
            raise unknown(name, value, option.ladder)
        return value
    least = -_LARGEST_OPTION if option.signed else 0.0 if 0 in option.ladder else _SMALLEST_OPTION
    if isinstance(value, bool | str) or not isinstance(value, int | float) or not least <= value:
        raise OptigateError(
            f"the option {name} must be a {'' if option.signed else 'positive '}number, found {value!r}"
        )
    if not (value < _LARGEST_OPTION or value in option.ladder):
        raise OptigateError(f"the option {name} is too large: {value:g}")
    return float(value)


def _named_network(solver: Solver) -> Network | None:
    """The network that the user asks for, or None for `auto`."""
    name = solver.network or "auto"
    if isinstance(name, written.Network):
        return network_of(name)
    if name == "zhang":
        raise OptigateError("'zhang' tracks a moving optimum, and this problem has no [time] table")
    if name != "auto" and name not in NETWORKS:
        raise unknown("network", name, ["auto", "active-set", *NETWORKS, "zhang"])
    return NETWORKS.get(name)


def _suited(land: Landscape, named: Network | None, forced: str | None) -> Iterator[tuple[Network, str, Landscape]]:
    """Each network with each scaling that suits it, and the problem in that scaling."""
    if named and named.objection(land) and (smaller := condensed(land)) and not named.objection(smaller):
        land = smaller
    as_written = (named and named.published) if forced is None else forced == "none"
    land = land if as_written else land.in_own_units()
    scaled = {"none": land}
    for network in [named] if named else NETWORKS.values():
        scalings = ("none",) if named and named.published else network.scalings
        for scaling in (forced,) if forced and scalings else scalings:
            if scaling not in scaled:
                scaled[scaling] = land.scaled(scaling)
            objection = network.objection(scaled[scaling])
            if objection and named:
                raise OptigateError(f"{named.name!r} {objection}; try 'primal-dual'")
            if not objection:
                yield network, scaling, scaled[scaling]


def _forms(options: Mapping[str, Option], held: Mapping[str, Any]) -> Iterator[dict[str, str]]:
    """Each choice among the options that are words. These change the equation, so each is tuned by itself."""
    words = {key: option.ladder for key, option in options.items() if key not in held and isinstance(option.guess, str)}
    for form in itertools.product(*words.values()):
        yield dict(zip(words, form, strict=True))


def candidates_for(land: Landscape, solver: Solver) -> list[Candidate]:
    """One candidate for each different step. What the user has set is held, and the rest is left free."""
    named = _named_network(solver)
    given = {key: value for key, value in solver.options.items() if key not in _GENERAL_OPTIONS}
    if solver.step is not None:
        given["step"] = solver.step
    forced = solver.options.get("scaling")
    if forced not in (None, *SCALINGS):
        raise unknown("scaling", forced, SCALINGS)
    formula = read_formula(solver, "euler", None)
    found: dict[tuple[object, ...], Candidate] = {}
    offered: set[str] = set(_GENERAL_OPTIONS)
    for network, scaling, scaled in _suited(land, named, str(forced) if forced else None):
        options = network.options(scaled)
        offered |= set(options)
        if not set(given) <= set(options):
            continue
        held = {key: option.published for key, option in options.items() if named and option.published is not None}
        held |= {key: _checked(key, value, options[key]) for key, value in given.items()}
        guesses = {key: option.guess for key, option in options.items()}
        for form in _forms(options, held):
            recipe = Recipe(network, scaling, scaled, guesses | held | form, formula)
            free = {key: option for key, option in options.items() if key not in held and key not in form}
            identity = network.name, *form.values(), *recipe.step().roots  # Two scalings often come to the same.
            found.setdefault(identity, Candidate(recipe, free))
    if found:
        return list(found.values())
    if strange := [key for key in given if key not in offered]:
        raise unknown("option", strange[0], sorted(offered - {"step"}))
    raise OptigateError(f"no network that suits the problem has all of the options {', '.join(given)}")
