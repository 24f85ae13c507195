"""Limits of the inputs, of their changes and of the outputs, hard or soft."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.problem.declarations import Variable, check_order, fitted, positive
from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError, located, unknown

from .draft import Draft, Signal, Term, table
from .model import Plan
from .state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Limits:
    """The least and greatest value of each channel, infinite where there is none. Soft limits have a `penalty`."""

    low: Term
    high: Term
    penalty: float | None = None

    @property
    def limited(self) -> Bools:
        return np.isfinite(self.low.value) | np.isfinite(self.high.value)

    @property
    def widest(self) -> tuple[Floats, Floats] | None:
        """A finite range that no answer leaves, whatever the parameters."""
        hard = self.penalty is None and np.isfinite(self.high.high - self.low.low).all()
        return (self.low.low, self.high.high) if hard else None


def _side(draft: Draft, name: str, given: Any, channels: int) -> Term:
    with located(name):
        term = draft.term(given, infinite=True)
        value, low, high = (fitted(part, (channels,), infinite=True) for part in (term.value, term.low, term.high))
    return Term(value, low, high, term.reshaped((term.value.size,)).text if term.value.ndim else term.text)


def limits_of(draft: Draft, plant: StateSpace, given: Mapping[str, Any], soft: Any) -> dict[str, Limits]:
    """The limits of each kind that has any. `given` has them by the names of their arguments, such as `u_min`."""
    kinds = {"u": plant.inputs, "du": plant.inputs, "y": plant.outputs}
    found = {}
    for kind, channels in kinds.items():
        low, high = given[f"{kind}_min"], given[f"{kind}_max"]
        limits = Limits(
            _side(draft, f"{kind}_min", -np.inf if low is None else low, channels),
            _side(draft, f"{kind}_max", np.inf if high is None else high, channels),
        )
        with located(f"{kind}_min and {kind}_max"):
            check_order(limits.low.value, limits.high.value)
        if limits.limited.any():
            found[kind] = limits
    for kind, weight in table("soft", soft, '{"y": 1000}').items():
        with located("soft"):
            if kind not in kinds:
                raise unknown("kind of limit", kind, kinds)
            if kind not in found:
                raise OptigateError(f"there is no {kind}_min or {kind}_max to soften")
            found[kind] = replace(found[kind], penalty=positive(weight, f"the weight of {kind}"))
    return found


def _outputs(plan: Plan, limited: Bools) -> str:
    """Each output from the first sample that a move can change: the present one if D feeds it, or else the next."""
    draft = plan.draft
    C, D = plan.plant.C[limited], plan.plant.D[limited]
    direct = D.any(axis=1, keepdims=True)
    terms = [] if direct.all() else [f"X[1:] @ {draft.constant('C', np.where(direct, 0.0, C))}.T"]
    terms += draft.product("C_direct", np.where(direct, C, 0.0), Signal("X[:-1]", staged=True))
    terms += draft.product("D", D, Signal(plan.inputs, staged=True))
    return " + ".join(terms + plan.shifts(np.eye(plan.plant.outputs)[limited]))


def _limited_signals(plan: Plan, kind: str, limited: Bools) -> list[tuple[str, str]]:
    """The `limited` channels of `kind`, as expressions, each with the rows of the excess that it covers."""
    if kind == "y":
        return [(_outputs(plan, limited), "")]
    signals = plan.changes if kind == "du" else [("U", "")]
    if limited.all():
        return signals
    picking = plan.draft.constant(f"{kind}_channels", np.eye(plan.plant.inputs)[:, limited])
    return [(f"{signal} @ {picking}", rows) for signal, rows in signals]


def _add_excess(plan: Plan, kind: str, penalty: float, channels: int) -> str:
    """The variable by which soft limits are passed. That of an input costs as long as the input is held."""
    excess = f"{kind}_excess"
    rows = plan.horizon if kind == "y" else len(plan.blocks)
    plan.draft.variables[excess] = Variable(size=[rows, channels], min=0)
    cost = f"{excess} + {excess}**2"
    if kind == "u" and rows < plan.horizon:
        cost = f"{plan.blocks.tolist()} @ ({cost})"
    plan.draft.costs.append(f"{penalty!r} * sum({cost})")
    return excess


def add_limits(plan: Plan, kind: str, limits: Limits) -> None:
    draft, limited = plan.draft, limits.limited
    if kind == "u" and limits.penalty is None:
        least, most = (side.text or np.tile(side.value, (len(plan.blocks), 1)) for side in (limits.low, limits.high))
        draft.variables["U"] = replace(draft.variables["U"], min=least, max=most)
        return
    if limits.low.text or limits.high.text:
        limited = np.ones_like(limited)
    low = limits.low.text or draft.constant(f"{kind}_min", limits.low.value[limited])
    high = limits.high.text or draft.constant(f"{kind}_max", limits.high.value[limited])
    signals = _limited_signals(plan, kind, limited)
    if limits.penalty is None:
        draft.constraints += [f"{low} <= {signal} <= {high}" for signal, _ in signals]
        return
    excess = _add_excess(plan, kind, limits.penalty, int(limited.sum()))
    for signal, rows in signals:
        if np.isfinite(limits.low.value).any():
            draft.constraints.append(f"{signal} + {excess}{rows} >= {low}")
        if np.isfinite(limits.high.value).any():
            draft.constraints.append(f"{signal} - {excess}{rows} <= {high}")
