"""Finds the oscillation that rounding keeps up in a loop that would otherwise come to rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.problem.closed_loop import Course
from optigate.support.arrays import Floats

_FEWEST_SAMPLES = 16  # Each of the last two quarters of the loop must be able to hold a swing.
_ABOVE_EXACT = 4.0  # The swing must be this many times what is left of it under exact optima.
_STEADY = 2.0  # From the third quarter to the last it may shrink or grow by this factor, and no more.
_FEWEST_CROSSINGS = 3  # Of its mean in the last half: fewer are a drift.
_ROUND_OFF = 1e-12  # Of the largest value: a smaller swing is float64's own.


@dataclass(frozen=True)
class LimitCycle:
    """`amplitude` is half the swing of the state numbered `entry`, and `period` its strongest one, in samples."""

    entry: int
    amplitude: float
    period: float


def limit_cycle(course: Course, exact: Course) -> LimitCycle | None:
    """The largest steady oscillation at the end of `course` that the `exact` course does not have."""
    if course.ran_away or exact.ran_away or len(course) < _FEWEST_SAMPLES:
        return None
    quarter = len(course) // 4
    tail = course.states[-2 * quarter :]
    earlier = np.ptp(tail[:quarter], axis=0)
    swing = np.ptp(tail[quarter:], axis=0)
    floor = np.maximum(
        _ABOVE_EXACT * np.ptp(exact.states[-quarter:], axis=0), _ROUND_OFF * np.abs(course.states).max(axis=0)
    )
    above_mean = tail > tail.mean(axis=0)
    crossings = (above_mean[1:] != above_mean[:-1]).sum(axis=0)
    steady = (swing <= _STEADY * earlier) & (earlier <= _STEADY * swing)
    cycling = steady & (swing > floor) & (crossings >= _FEWEST_CROSSINGS)
    if not cycling.any():
        return None
    entry = int(np.argmax(swing * cycling))
    return LimitCycle(entry, float(swing[entry] / 2), _strongest_period(tail[:, entry]))


def _strongest_period(signal: Floats) -> float:
    padded = 16 * len(signal)  # Zeros refine the grid of frequencies, which matters at long periods.
    spectrum = np.abs(np.fft.rfft(signal - signal.mean(), padded))
    return round(padded / (1 + int(np.argmax(spectrum[1:]))), 1)
