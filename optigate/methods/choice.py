"""Chooses the kind of core for a request.

`auto` has one rule. Of the methods that can serve the request, it takes the one that does best on one set of cases:
first by its answers, then by whether it fits the board, and then by its worst cycles. With a deadline, the
smallest core that keeps it comes before a quicker one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from optigate.problem.network import Network
from optigate.problem.problem import Problem
from optigate.reference.flows.tuning.plan import NoOptimum
from optigate.support.errors import OptigateError, unknown

from .candidate import Candidate
from .method import Method
from .race import Standing, race_cases, standing_of
from .registry import METHODS
from .request import PathLike, Pins, Request
from .supervisor.candidate import supervised

_ONLY_WARNED = "--overflow"  # Released programs give this flag with any network.


def methods_named(network: str | Network | None) -> list[Method]:
    """Those that `--network` leaves to choose from."""
    if network in (None, "auto"):
        return list(METHODS)
    if isinstance(network, Network):
        return [method for method in METHODS if "--network FILE" in method.honours]
    if named := [method for method in METHODS if network in method.networks]:
        return named
    raise unknown("network", network, dict.fromkeys(["auto", *(name for m in METHODS for name in m.networks)]))


def unhonoured(method: Method, flags: list[str]) -> str | None:
    """The method's objection to the first of `flags` that it cannot follow."""
    for flag in (flag for flag in flags if flag not in method.honours):
        reasons = {
            "--model ode": "has no continuous form",
            "--interleave": "cannot be interleaved",
            "multiplier()": "gives no multipliers",
        }
        return reasons.get(flag, f"has nothing for {flag} to set")
    return None


def _entrants(request: Request, reasons: dict[Method, str]) -> dict[Method, Candidate]:
    """A candidate of each method that can serve the request. The others get their `reasons`."""
    methods = methods_named(request.solver.network)
    named = request.solver.network not in (None, "auto")
    flags = [flag for flag in request.flags if not (named and flag == _ONLY_WARNED)]
    entrants = {}
    for method in methods:
        candidate = supervised(method.candidate(request))
        if objection := unhonoured(method, flags) or candidate.objection():
            reasons[method] = objection
        else:
            entrants[method] = candidate
    if entrants:
        return entrants
    if named:
        raise OptigateError(f"'{request.solver.network}' {reasons[methods[-1]]}; leave the network to auto")
    listed = "; ".join(f"{next(iter(method.networks))!r} {reasons[method]}" for method in methods)
    raise OptigateError(f"no network suits this: {listed}")


def _winner(
    request: Request, entrants: dict[Method, Candidate], reasons: dict[Method, str]
) -> tuple[Method, set[Method]]:
    """The best, and all that raced. If none can be compiled it is the last, and each command reports why."""
    cases = race_cases(request)
    standings: dict[Method, Standing] = {}
    for method, candidate in entrants.items():
        candidate.hush()
        leader = min(standings.values(), default=None)
        try:
            if leader and leader.sound and not candidate.could_beat(leader.cycles):
                reasons[method] = f"does not settle within the chosen core's {leader.cycles:,} cycles"
            else:
                standings[method] = standing_of(candidate, cases)
        except NoOptimum:
            reasons[method] = "finds no optimum"
        except OptigateError as error:  # What keeps one core from being built is no reason to refuse its rival.
            reasons[method] = f"cannot be built: {error}"
    best = min(standings, key=standings.__getitem__, default=list(entrants)[-1])
    reasons |= {method: standing.why_behind(standings[best]) for method, standing in standings.items()}
    entrants[best].speak()
    return best, set(standings)


def choose(request: Request, *needs: str) -> Candidate:
    """The candidate for `request`, which must also honour the flags in `needs`. Choosing may itself compile."""
    request = replace(request, needs=request.needs + needs)
    reasons = dict.fromkeys(METHODS, "was not asked for")
    entrants = _entrants(request, reasons)
    best, raced = _winner(request, entrants, reasons) if len(entrants) > 1 else (next(iter(entrants)), set())
    chosen = entrants[best]
    if objection := unhonoured(best, request.flags):
        chosen.warn(f"'{chosen.network}' {objection}")
    others = [method for method in reversed(METHODS) if method is not best]  # Of two with one name, the first speaks.
    chosen.passed_over = {name: reasons[m] for m in others for name in m.networks if name not in best.networks}
    for method in raced - {best}:  # Only one of its networks ran.
        chosen.passed_over |= entrants[method].other_networks()
    return chosen


def compiler_for(
    problem: Problem | PathLike, choices: Mapping[str, Any], board: str | None = None, formats: Pins = None
) -> Candidate:
    """The candidate for a problem, a file or an example's name. `choices` are the fields of `Solver`."""
    return choose(Request.of(problem, choices, board, formats))
