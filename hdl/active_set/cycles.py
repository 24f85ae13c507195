"""The exact cycles of an active-set solve. `design.json` stores these numbers with the core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.active_set.emulator import Work
from optigate.support.arrays import Ints


@dataclass(frozen=True, kw_only=True)
class CycleCosts:
    """What each part of a solve takes. `Timing` derives the figures, and explains them."""

    first_decision: int
    earliest_finish: int
    folds: int
    column_pause: int
    earliest_scale: int
    scored_trial: int
    unscored_trial: int
    ratio_test: int
    candidate: int
    slowdown: int

    def pivot(self, terms: Ints | int) -> Ints:
        """From one decision to the next, for a column of so many terms. The root is found beside the column's sum."""
        column = self.folds * np.asarray(terms) + self.column_pause
        return np.asarray(np.maximum(column, self.earliest_scale) + self.scored_trial)

    def of(self, work: Work) -> Ints:
        """Each case's clock edges from the one that takes `start` to the one that raises `done`."""
        pivots = work.terms @ self.pivot(np.arange(work.terms.shape[1]))
        saved = work.unscored * (self.scored_trial - self.unscored_trial)
        tests = work.ratio_tests * self.ratio_test + work.candidates * self.candidate
        last_decision = self.first_decision + pivots - saved + tests
        return np.asarray(self.slowdown * np.maximum(last_decision + 1, self.earliest_finish))
