"""What a check found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from optigate.methods.core import Certificate
from optigate.methods.results import Verdicts, plain
from optigate.problem.model import Cases
from optigate.support.arrays import Bools, Ints

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Solves:
    """Every draw from one kind of start: the verdict on it, and its cycles from `start` to `done`."""

    verdicts: Verdicts
    cycles: Ints

    @staticmethod
    def joined(parts: list[Solves]) -> Solves:
        return Solves(Verdicts.joined([part.verdicts for part in parts]), np.concatenate([p.cycles for p in parts]))

    def to_json(self) -> dict[str, Any]:
        return {
            "wrong": int(self.verdicts.wrong.sum()),
            "unsolved": int(self.verdicts.unsolved.sum()),
            "worst_error": float(self.verdicts.errors.max()),
            "median_cycles": int(np.median(self.cycles)),
            "worst_cycles": int(self.cycles.max()),
        }


def rate_ruled_out(failures: int, trials: int) -> float:
    """The failure rate above which so few failures would be unlikely (Clopper and Pearson's bound)."""
    return float(betaincinv(failures + 1, trials - failures, CONFIDENCE)) if failures < trials else 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """The outcome of `check`. A draw counts once, whether it fails cold, warm or both ways.

    Attributes:
        name: The problem's name.
        tolerance: What the core was built to meet.
        seed: The seed of the draws.
        cold: The solves from a cold start.
        warm: Those from the state that a nearby input left; None for a core that starts every solve cold.
        hunted: The solves of the disturbed loops, and of the cases where the climbs ended.
        certificate: The most steps of any input, if that was asked for.
        failed: The cases that are wrong or unsolved from a cold start, worst first, in the form of `inputs`.
        failed_warm: Those that fail only from a warm start, each after the input that it was started from.
        slowest, slowest_cycles: The case that took the most cycles to end by itself, from a cold start.
        worst_steps: The most steps of the slow cases.
    """

    name: str
    tolerance: float
    seed: int
    cold: Solves
    warm: Solves | None
    failed: Cases | None
    failed_warm: Cases | None
    slowest: Cases | None
    slowest_cycles: int = 0
    worst_steps: int | None = None
    hunted: Solves | None = None
    certificate: Certificate | None = None

    @property
    def starts(self) -> dict[str, Solves]:
        return {"cold": self.cold} | ({"warm": self.warm} if self.warm else {})

    def _either(self, verdict: str) -> Bools:
        return np.asarray(np.any([getattr(solves.verdicts, verdict) for solves in self.starts.values()], axis=0))

    @property
    def draws(self) -> int:
        return len(self.cold.cycles)

    @property
    def _all_solves(self) -> list[Solves]:
        return [*self.starts.values(), *([self.hunted] if self.hunted else [])]

    @property
    def wrong(self) -> int:
        """The cases that the core called converged outside the tolerance, or although they have no optimum."""
        return int(self._either("wrong").sum() + (self.hunted.verdicts.wrong.sum() if self.hunted else 0))

    @property
    def unsolved(self) -> int:
        """The draws that have an optimum, and that the core did not call converged."""
        return int(self._either("unsolved").sum())

    @property
    def unchecked(self) -> int:
        """The draws that have no reliable reference."""
        return int(self._either("unchecked").sum())

    @property
    def infeasible(self) -> int:
        """The draws that have no optimum."""
        return int((~self._either("feasible") & ~self._either("unchecked")).sum())

    @property
    def worst_error(self) -> float:
        """The largest error of an answer that was called converged."""
        return max(float(solves.verdicts.errors.max()) for solves in self._all_solves)

    @property
    def worst_cycles(self) -> int:
        return max(self.slowest_cycles, *(int(solves.cycles.max()) for solves in self._all_solves))

    @property
    def wrong_rate_bound(self) -> float:
        """On inputs like the draws, wrong answers are rarer than this, with 95% confidence."""
        return rate_ruled_out(int(self._either("wrong").sum()), self.draws - self.unchecked)

    @property
    def failure_rate_bound(self) -> float:
        """The same for answers that are wrong or unsolved."""
        failures = int((self._either("wrong") | self._either("unsolved")).sum())
        return rate_ruled_out(failures, self.draws - self.unchecked)

    def to_json(self) -> dict[str, Any]:
        counts = ("draws", "wrong", "unsolved", "infeasible", "unchecked", "worst_error", "worst_cycles")
        keys = (*counts, "wrong_rate_bound", "failure_rate_bound", "tolerance", "seed")
        starts: dict[str, Any] = {"cold": self.cold.to_json(), "warm": self.warm.to_json() if self.warm else None}
        starts["hunted"] = self.hunted and {"cases": len(self.hunted.cycles), **self.hunted.to_json()}
        shown = {key: getattr(self, key) for key in keys} | starts
        if found := self.certificate:
            shown |= {"certified_steps": found.steps, "reason": found.reason, "regions": found.regions}
            shown["worst_steps"] = self.worst_steps
        return dict(plain(shown))
