"""The cases that a design is solved for, tuned on and checked with."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError, located, unknown

from .declarations import Input, case_rows
from .limits import NO_BOUND
from .model import Cases, count, pick

SPREAD = 0.1  # A parameter with a value alone is taken to vary by this share of it.
_MOST_SAMPLES = 128  # Of the user's samples, evenly spread, that a design is tuned on.
_DESIGN_SEED = 1
_BEYOND = 0.25  # Of the difference of two cases: the furthest that `beyond` moves one.
_NEAREST = 1e-3  # A step of the inputs that is shorter leaves the optimum within the usual tolerance.


def join(first: Cases, second: Cases) -> Cases:
    return {name: np.vstack([rows, second[name]]) for name, rows in first.items()}


def where(chosen: Bools, first: Cases, second: Cases) -> Cases:
    """The `chosen` cases of `first`, and the others of `second`."""
    return {name: np.where(chosen[:, None], rows, second[name]) for name, rows in first.items()}


def between(first: Cases, second: Cases, shares: Floats) -> Cases:
    """The cases that lie each its share of the way from `first` to `second`."""
    return {
        name: np.clip(
            rows + shares[:, None] * (second[name] - rows),
            np.minimum(rows, second[name]),
            np.maximum(rows, second[name]),
        )
        for name, rows in first.items()
    }


def bisected(inside: Cases, outside: Cases, holds: Callable[[Cases], Bools], halvings: int) -> tuple[Cases, Cases]:
    """Each pair of cases, closed in on the place between them where `holds` turns false."""
    for _ in range(halvings):
        middle = between(inside, outside, np.full(count(inside), 0.5))
        held = holds(middle)
        inside, outside = where(held, middle, inside), where(held, outside, middle)
    return inside, outside


def neighbours(cases: Cases, others: Cases, random: np.random.Generator) -> Cases:
    """A case near each of `cases`, towards one of `others`: from a thousandth of the way to all of it."""
    number = count(cases)
    towards = pick(others, random.integers(count(others), size=number))
    return between(cases, towards, _NEAREST ** random.uniform(size=number))


def given_cases(
    inputs: Mapping[str, Input], given: Mapping[str, Any] | None = None, limits: Collection[str] = ()
) -> Cases:
    """The cases in `given`, completed from the samples or default values. Without any, the samples.

    The parameters in `limits` may be infinite.
    """
    rows: dict[str, Floats] = {}
    for name, value in (given or {}).items():
        if name not in inputs:
            raise unknown("parameter", name, inputs)
        with located(name):
            rows[name] = case_rows(value, inputs[name].shape, unlimited=name in limits)
    if len({len(value) for value in rows.values()} - {1}) > 1:
        counts = ", ".join(f"{name} has {len(value)}" for name, value in rows.items())
        raise OptigateError(f"the inputs need one row per case, but {counts}")
    wanted = max(map(len, rows.values()), default=None)
    for name, declared in inputs.items():
        if name in rows:
            continue
        if declared.samples is not None and wanted in (None, len(declared.samples)):
            rows[name] = declared.samples
        elif declared.value is not None:
            rows[name] = declared.value[None]
        else:
            raise OptigateError(f"parameters.{name}: give it samples, a value, or min and max")
    number = max(map(len, rows.values()), default=1)
    return {name: np.array(np.broadcast_to(rows[name], (number, rows[name].shape[1]))) for name in inputs}


def drawn_cases(inputs: Mapping[str, Input], number: int, seed: int | np.random.Generator) -> Cases:
    """Seeded cases that a user may bring: mixtures of the samples, and points and corners of the ranges.

    The range of a definite matrix also holds indefinite ones, so that is only ever a mixture.
    """
    random = np.random.default_rng(seed)
    typical = given_cases(inputs)
    known = max(map(len, typical.values()), default=1)
    chosen = random.integers(known, size=(number, 3))
    shares = random.dirichlet(np.full(3, 0.7), number)
    drawn = {}
    for name, declared in inputs.items():
        rows = np.einsum("ck,cke->ce", shares, typical[name][chosen])
        place = random.uniform(size=rows.shape)
        place[::4] = np.round(place[::4])
        sampled = declared.samples is not None and len(declared.samples) > 1
        if declared.ranged and not (sampled and _definite(typical[name], declared.shape)):
            anywhere = declared.low + place * (declared.high - declared.low)
            anywhere[1::4] = (rows + (anywhere - rows) / 4)[1::4]
            rows = np.where((np.arange(number) % 2 == 0)[:, None] | (not sampled), anywhere, rows)
        elif not sampled:
            reach = np.abs(rows) if rows.any() else np.full(rows.shape, 1 / SPREAD)
            rows = rows + SPREAD * reach * (2 * place - 1)
        drawn[name] = np.clip(rows, declared.low, declared.high)
    return drawn


def beyond(inputs: Mapping[str, Input], cases: Cases, random: np.random.Generator) -> Cases:
    """Each case, moved by a part of the difference of two others, and kept within the declared ranges.

    Mixtures never leave the samples' hull, but the next run of the same plant does.
    """
    first, second = (pick(cases, random.permutation(count(cases))) for _ in range(2))
    shares = _BEYOND * random.uniform(size=(count(cases), 1)) ** 2
    differences = {name: rows - second[name] for name, rows in first.items()}
    moved = {name: cases[name] + shares * rows * (np.abs(rows) < NO_BOUND) for name, rows in differences.items()}
    return {name: np.clip(rows, inputs[name].low, inputs[name].high) for name, rows in moved.items()}


def _definite(samples: Floats, shape: tuple[int, ...]) -> bool:
    """Whether all samples are symmetric, positive definite matrices, as a weight or a covariance is."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        return False
    matrices = samples.reshape(-1, *shape)
    return bool(np.allclose(matrices, matrices.mT) and (np.linalg.eigvalsh(matrices) > 0).all())


def box_around(inputs: Mapping[str, Input]) -> Cases:
    """Two cases: the low and the high end of each parameter's range, or else of its samples."""
    samples = given_cases(inputs)
    box = {}
    for name, declared in inputs.items():
        ends = np.array([declared.low, declared.high])
        box[name] = np.where(np.isfinite(ends), ends, [samples[name].min(axis=0), samples[name].max(axis=0)])
    return box


def design_cases(inputs: Mapping[str, Input], draws: int) -> Cases:
    """The samples or default values, and then that many seeded draws."""
    cases = given_cases(inputs)
    cases = pick(cases, np.unique(np.linspace(0, count(cases) - 1, _MOST_SAMPLES).astype(int)))
    return join(cases, drawn_cases(inputs, draws, _DESIGN_SEED)) if inputs else cases
