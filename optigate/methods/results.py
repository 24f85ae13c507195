"""Results as users see them, judged against the true optimum."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Runs, Status

Inputs = Mapping[str, Any] | None
"""Parameter values by name: one value, or one row per case."""


def plain(value: Any) -> Any:
    """`value` in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """One solve, or one whole run of a time-varying problem.

    `core_status` is what the core or its model said. `status` is that after a check against an independent solver:
    a `converged` result is always within the tolerance, which bounds `error`.

    `variables` has the outputs, and `x` has them end to end. For `objective` and `violation`, any entries that are
    no outputs are taken from the optimum. `global_reason` says why no better optimum lies elsewhere, and `local`
    is true where nothing shows that. `details` holds what only some networks report.
    """

    status: str
    core_status: str = ""
    steps: int
    objective: float
    violation: float
    variables: dict[str, Any]
    x: Floats
    error: float
    local: bool = False
    global_reason: str = ""
    note: str = ""
    cycles: int | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def wrong(self) -> bool:
        """Whether the core said `converged` of an answer that the reference rejects."""
        refuted = self.status in ("infeasible", "unbounded") or math.isfinite(self.error)
        return self.core_status == "converged" and self.status != "converged" and refuted

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in vars(self).items() if key not in ("x", "details") and value is not None}
        return dict(plain(shown | self.details))


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What became of each of many solves, by the core's own status.

    A `wrong` answer was called converged, and is outside the tolerance or has no optimum to be near. An `unsolved`
    case has an optimum, and was not called converged. An `unchecked` one has no reliable reference. `errors` is
    zero except for the converged answers to `feasible` cases.
    """

    feasible: Bools
    wrong: Bools
    unsolved: Bools
    unchecked: Bools
    errors: Floats

    @staticmethod
    def joined(parts: list[Verdicts]) -> Verdicts:
        return Verdicts(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Verdicts)))

    @property
    def failed(self) -> Bools:
        return self.wrong | self.unsolved


def steps_to_end(runs: Runs) -> Ints:
    """The steps of each solve that came to an end by itself, and -1 for the others."""
    return np.where(np.isin(runs.status, (Status.CONVERGED, Status.INFEASIBLE)), runs.steps, -1)
