"""The file that pins formats: written by a study, edited by users, and read by `--formats`."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.precision.wordlength import Quantised, Target, choose_precision
from optigate.fixedpoint.format import WIDEST, Format
from optigate.problem.declarations import WORDS, Solver, positive
from optigate.readers.network_file import document_of, network_from
from optigate.readers.text import read_text
from optigate.support.errors import OptigateError, located, unknown
from optigate.support.progress import log

VERSION = 2
_ONE_SCALE = 1  # The version whose widths were found with one scale for all variables, which asks for less.
_CHOICES = ("network", "formula", "step", "tolerance", "word", "guard", "rounding", "overflow", "options")


@dataclass(frozen=True)
class Formats:
    solver: Solver = field(default_factory=Solver)
    pins: Mapping[str, Format | int] = field(default_factory=dict)
    setup_word: int | None = None
    headroom: float | None = None
    graph: str | None = None
    version: int = VERSION

    def quantise(self, target: Target, solver: Solver) -> Quantised:
        """A study's widths outlive its step graph, which an edited problem or a later release may change."""
        exact = self._precision(solver)
        if exact is None:
            return choose_precision(target, solver, self.pins)
        if self.graph == _digest(target.analysis) and self.version == VERSION:
            return target.attempt(exact)
        kept = {name: pin for name, pin in self.pins.items() if name in target.analysis.pinnable}
        if gone := [name for name in self.pins if name not in kept]:
            log.warning("formats: this step has no %s; run the study again for the smallest core", ", ".join(gone))
        fixed = target.attempt(replace(exact, pins=kept))
        if fixed.steps is not None or not (gone or self.graph or self.version == _ONE_SCALE):
            return fixed
        log.warning("formats: these widths are for another step and miss the tolerance, so they are not used")
        fixed = choose_precision(target, solver)
        if fixed.steps is None and (solver.word, solver.guard) == (self.solver.word, self.solver.guard):
            return choose_precision(target, replace(solver, word=None, guard=None))
        return fixed

    def _precision(self, solver: Solver) -> Precision | None:
        """The precision, if nothing is left to choose."""
        if solver.word is None or solver.guard is None or self.setup_word is None or self.headroom is None:
            return None
        return Precision(
            word=solver.word,
            guard=solver.guard,
            setup_word=self.setup_word,
            rounding=solver.rounding or "nearest",
            overflow=solver.overflow or "saturate",
            headroom=self.headroom,
            pins=self.pins,
        )


def _digest(analysis: Analysis) -> str:
    nodes = sorted((name, node.size, analysis.meanings[node]) for node, name in analysis.names.items())
    return hashlib.sha256(repr(nodes).encode()).hexdigest()[:12]


def _pins(table: Any) -> dict[str, Format | int]:
    if not isinstance(table, Mapping):
        raise OptigateError('formats: expected a table such as {"r": "SQ(2, 16)"}')
    pins: dict[str, Format | int] = {}
    for name, pin in table.items():
        with located(f"formats.{name}"):
            pins[name] = pin if type(pin) is int else Format.parse(str(pin))
            if not 2 <= (pin if type(pin) is int else Format.parse(str(pin)).width) <= WIDEST - 4:
                raise OptigateError(f"a node takes 2 to {WIDEST - 4} bits, found {pin}")
    return pins


def read_formats(source: str | os.PathLike[str] | Mapping[str, str | int] | None) -> Formats:
    if source is None or isinstance(source, Mapping):
        return Formats(pins=_pins(source or {}))
    with located(Path(source).name):
        try:
            table = json.loads(read_text(Path(source)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise OptigateError(f"this is not valid JSON: {error}") from None
        if not isinstance(table, dict) or not isinstance(table.get("formats"), dict):
            return Formats(pins=_pins(table))
        for key in set(table) - set(known := ("version", "formats", "setup_word", "headroom", "graph", *_CHOICES)):
            raise unknown("key", key, known)
        if table.get("version", VERSION) not in (_ONE_SCALE, VERSION):
            raise OptigateError(f"version: this release reads up to version {VERSION}, not {table['version']!r}")
        if (setup_word := table.get("setup_word")) is not None and (
            type(setup_word) is not int or setup_word not in WORDS
        ):
            raise OptigateError(
                f"setup_word must be a whole number from {WORDS[0]} to {WORDS[-1]}, found {setup_word!r}"
            )
        if isinstance(table.get("network"), dict):
            with located("network"):
                table["network"] = network_from(table["network"])
        headroom = positive(table["headroom"], "headroom") if "headroom" in table else None
        return Formats(
            Solver(**{key: table[key] for key in _CHOICES if key in table}),
            _pins(table["formats"]),
            setup_word,
            headroom,
            table.get("graph"),
            table.get("version", VERSION),
        )


def formats_text(solver: Solver, analysis: Analysis, precision: Precision) -> str:
    table = {key: getattr(solver, key) for key in _CHOICES} | vars(precision)
    pins = {name: pin if isinstance(pin, int) else str(pin) for name, pin in table.pop("pins").items()}
    kept = {key: value for key, value in table.items() if value not in (None, {})}
    return (
        json.dumps(
            {"version": VERSION, **kept, "graph": _digest(analysis), "formats": pins}, indent=2, default=document_of
        )
        + "\n"
    )
