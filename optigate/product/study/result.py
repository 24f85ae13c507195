"""The result of a study, as it is stored and shown."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from optigate.hdl.flows.estimate import Cost
from optigate.methods.results import plain
from optigate.readers.text import read_text
from optigate.support.errors import OptigateError

VERSION = 1
_NAMED_NODES = 3  # The summary names this many of the nodes that cause the most error.


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`study["error"]` gives any key of the points as a NumPy array, with NaN where a number is missing.

    `recommended` is the cheapest point that meets the tolerance, or else the most accurate. For it, `budget`
    lists the nodes by the error they cause, `proof` has the proven bounds or the reason for none, and
    `searched` the cheapest per-node formats found, or an active-set core's cheapest word. With gaps, `orders` has
    each method's figures at each gap, and the order that they fit.
    """

    points: list[dict[str, Any]]
    recommended: dict[str, Any]
    tolerance: float
    budget: list[dict[str, Any]]
    proof: dict[str, Any]
    searched: dict[str, Any] | None
    orders: list[dict[str, Any]] = field(default_factory=list)
    report: Path | None = None

    def __getitem__(self, key: str) -> np.ndarray:
        values = [point[key] for point in self.points]
        return np.array(
            values if any(isinstance(v, str) for v in values) else [np.nan if v is None else v for v in values]
        )

    def to_json(self) -> dict[str, Any]:
        table = {"version": VERSION, **vars(self), "report": self.report and str(self.report)}
        return dict(plain({key: value for key, value in table.items() if key != "orders" or value}))

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Study:
        """The study that was written to `folder`."""
        path = Path(folder, "study.json")
        try:
            table = json.loads(read_text(path))
            if (version := table.pop("version")) != VERSION:
                raise OptigateError(f"this release reads version {VERSION}, not {version!r}")
            return Study(**table | {"report": Path(folder, "study.html")})
        except (OptigateError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise OptigateError(f"{path}: cannot read the study: {error}") from None

    def findings(self) -> list[str]:
        """The summary's lines, without any path."""
        best = self.recommended
        good = sum(point["meets_tolerance"] for point in self.points)
        title = "recommended" if good else "most accurate"
        choice = "{network}, word {word}, guard {guard}, {rounding}".format(**best)
        cost = "about {luts} LUTs and {dsps} DSPs, {cycles} cycles".format(**best)
        error = "" if best["error"] is None else f", error {best['error']:.2g}"
        lines = [
            f"{good} of {len(self.points)} points meet the tolerance of {self.tolerance:g}",
            f"{title}: {choice}: {cost}{error}",
        ]
        if causes := [part["node"] for part in self.budget[:_NAMED_NODES] if part["error"] != 0]:
            lines.append("the error comes mostly from " + ", ".join(causes))
        if fitted := [f"{method_name(each)} {each['order']:.2f}" for each in self.orders if each["order"] is not None]:
            lines.append("fitted orders of the residual: " + "; ".join(fitted))
        if self.searched:
            lines.append(searched_name(self.searched) + ": about {luts} LUTs and {dsps} DSPs".format(**self.searched))
        return lines

    def summary(self) -> str:
        """The findings and the files, as the command prints them."""
        lines = self.findings()
        if self.report and self.searched:
            lines[-1] += f"; build with --formats {self.report.with_name('formats.json')}"
        if self.report:
            lines.append(f"report: {self.report}")
        return "\n".join(lines)


def method_name(figures: dict[str, Any]) -> str:
    """The network, with its formula and its step if it has them."""
    step = figures["step"] and f"step {figures['step']:g}"
    return ", ".join(filter(None, (figures["network"], figures["formula"], step)))


def searched_name(searched: dict[str, Any]) -> str:
    """What the search found. An active-set core has one word, and no format for each node."""
    return f"searched word of {searched['word']} bits" if "word" in searched else "per-node formats"


def area(point: dict[str, Any]) -> int:
    """A point's estimated LUTs and DSP blocks, as LUTs."""
    return Cost(point["dsps"], point["luts"]).area
