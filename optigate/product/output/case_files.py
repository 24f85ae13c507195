"""Cases that go with a built core: files in the form of `--inputs`, and the cases that `verify` adds to the user's."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from optigate.methods.core import cycles_of
from optigate.problem.declarations import Input
from optigate.problem.model import Cases, pick
from optigate.problem.sampling import drawn_cases, given_cases, join
from optigate.readers.data import read_inputs
from optigate.support.errors import OptigateError, located

from .design_file import NAME, Stored

SLOWEST = "check/slowest.npz"

_SEED = 4
_DRAWS = 8
_DRAWN_CYCLES = 20_000  # A simulator takes seconds for these. The first draw is taken even if it is longer.
_LONGEST_CASE = 2_000_000  # Cycles. Nobody would wait for a longer case that they did not ask for.


def save_cases(path: Path, cases: Cases, inputs: Mapping[str, Input]) -> None:
    """Write an .npz with a row for each case. Unlike NumPy's own writer, this takes any name and dates nothing."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for name, rows in cases.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.save(file, rows.reshape(len(rows), *inputs[name].shape))


def cases_to_json(cases: Cases, inputs: Mapping[str, Input]) -> dict[str, Any]:
    return {name: rows.reshape(len(rows), *inputs[name].shape).tolist() for name, rows in cases.items()}


def _slowest_known(stored: Stored, folder: Path) -> list[Cases]:
    """The slowest case that the build found, and that of the last check."""
    inputs = stored.problem.inputs
    known = []
    if (built := stored.summary.get("slowest")) is not None:
        with located(f"{folder / NAME}: slowest"):
            if not isinstance(built, dict):
                raise OptigateError("expected a value for each parameter; build again")
            known.append(given_cases(inputs, built))
    if (folder / SLOWEST).is_file():
        with located(str(folder / SLOWEST)):
            known.append(given_cases(inputs, read_inputs(folder / SLOWEST, inputs)))
    return known


def further_cases(stored: Stored, folder: Path) -> Cases | None:
    """The slowest case that is known and a few draws, or None where the core has no inputs to draw."""
    core = stored.core
    if not stored.checker.drawn_from:
        return None
    drawn = drawn_cases(stored.checker.drawn_from, _DRAWS, _SEED)
    before = np.cumsum([0, *cycles_of(core.run(drawn))[:-1]])
    cases = pick(drawn, np.flatnonzero(before < _DRAWN_CYCLES))
    if known := _slowest_known(stored, folder):
        slow = reduce(join, known)
        cases = join(pick(slow, int(cycles_of(core.run(slow)).argmax())), cases)
    bearable = np.flatnonzero(cycles_of(core.run(cases)) <= _LONGEST_CASE)
    return pick(cases, bearable) if bearable.size else None
