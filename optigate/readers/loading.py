"""Chooses the reader for a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from optigate.problem.problem import Problem
from optigate.support.errors import OptigateError, located

from .data import suffix
from .examples import example
from .standard_form import SUFFIXES, read_standard_form
from .toml_file import read_toml


def load(source: str | os.PathLike[str], *, parameters: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a TOML, MPS, QPS or LP file, or the bundled example of that name.

    For the last three formats, `parameters` makes `objective`, `rhs` or `bounds` an input of the core: map
    each to a relative range such as 0.1, or to samples, as an array or a file.
    """
    path = Path(source)
    if not os.path.isfile(path) and not path.suffix and len(path.parts) == 1:
        path = example(path.name)
    with located(path.name or str(path)):
        if suffix(path) in SUFFIXES:
            return read_standard_form(path, parameters or {})
        if parameters:
            raise OptigateError("--parameter is for MPS, QPS and LP files; declare them under [parameters] here")
        return read_toml(path)
