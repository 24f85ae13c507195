"""A warm start can begin where a slow mode is far from rest but hardly moves, which a cold start never meets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optigate.fixedpoint.emulator.emulator import encode
from optigate.reference.problem.model import pick
from optigate.reference.support.errors import OptigateError
from optigate.reference.support.runs import Status

from .wordlength import Quantised, StaticTarget

_DIVISORS = (1, 2, 4)
_WIDER_WORDS = 2


def _tightened(target: StaticTarget, core: Quantised) -> Quantised | None:
    """The core at the largest threshold that accepts no wrong answer, warm or cold."""
    if core.steps is None:
        return None
    accuracy, inputs, limit = target.plan.accuracy, encode(core.lowering.program, target.cases), 3 * core.steps + 8

    def run(threshold: int, *, warm: bool) -> int | None:
        runs = core.emulator.run(inputs, limit, threshold, warm=warm)
        done = np.flatnonzero(runs.status == Status.CONVERGED)
        if len(done) < len(inputs) and not warm:
            return None
        right = not done.size or accuracy.oracle.all_within(
            pick(target.cases, done), runs.x[done], target.share * accuracy.tolerance
        )
        return int(runs.steps.max()) if right else None

    for threshold in (core.threshold // divisor for divisor in _DIVISORS):
        if not (steps := core.steps if threshold == core.threshold else run(threshold, warm=False)):
            break
        if run(threshold, warm=True):
            return replace(core, threshold=threshold, steps=steps)
    return None


def fit_for_warm_starts(target: StaticTarget, core: Quantised, *, widen: bool) -> Quantised | None:
    """Each checked case starts from the one before. A lower threshold comes first, and then a longer word."""
    if found := _tightened(target, core):
        return found
    precision = core.precision
    for word in [word for word in target.words if widen and word > precision.word][:_WIDER_WORDS]:
        try:
            wider = target.attempt(replace(precision, word=word, setup_word=max(word, precision.setup_word)))
        except OptigateError:
            continue
        if found := _tightened(target, wider):
            return found
    return None
