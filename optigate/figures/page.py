"""A self-contained HTML page. Its template escapes all text, and plots are inline SVG."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import matplotlib
from matplotlib.figure import Figure

from optigate.support.rendering import render

PLOT_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "optigate",
    "axes.grid": True,
    "grid.color": "#e6e9ee",
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 9,
}
_PLOT_WIDTH = 5.4  # Inches: two plots fit side by side.
_LONGEST_LABEL = 40  # Characters, so that a legend leaves room for its plot.


@dataclass(frozen=True)
class _Text:
    kind: Literal["heading", "paragraph", "warning", "code"]
    text: str


@dataclass(frozen=True)
class _Table:
    head: Sequence[str]
    rows: list[list[str]]
    kind = "table"


@dataclass(frozen=True)
class _Plot:
    svg: str
    caption: str


@dataclass(frozen=True)
class _Plots:
    """Consecutive plots, which lie side by side."""

    plots: list[_Plot] = field(default_factory=list)
    kind = "plots"


def cell(value: object) -> str:
    """A value as the text of a table's cell."""
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def label(name: str) -> str:
    """A user's name as plain text in a plot: no mathematics, and no leading underscore, which hides a legend entry."""
    return re.sub(r"[\x00-\x1f]", " ", name[:_LONGEST_LABEL]).replace("$", r"\$").lstrip("_")


def _inline_svg(figure: Figure) -> str:
    """The figure as an element of a page: without a prologue, namespaces, or ids that other plots would repeat."""
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = re.sub(r' xmlns(:\w+)?="[^"]*"', "", file.getvalue())
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    return svg[svg.index("<svg") :]


class Page:
    """A page under `title`. Each method appends a block, and `html` gives the whole."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[_Text | _Table | _Plots] = []

    def heading(self, text: str) -> None:
        self._blocks.append(_Text("heading", text))

    def paragraph(self, text: str) -> None:
        self._blocks.append(_Text("paragraph", text))

    def warning(self, text: str) -> None:
        self._blocks.append(_Text("warning", text))

    def code(self, text: str) -> None:
        self._blocks.append(_Text("code", text))

    def table(self, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self._blocks.append(_Table(head, [[cell(value) for value in row] for row in rows]))

    @contextmanager
    def plot(self, caption: str, x: str, y: str, height: float = 3.2) -> Iterator[Any]:
        """Matplotlib axes to draw on, labelled `x` and `y`. The `height` is in inches."""
        with matplotlib.rc_context(PLOT_STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of glyphs that only the browser's fonts have, and of empty log axes.
            figure = Figure(figsize=(_PLOT_WIDTH, height), layout="constrained")
            axes = figure.subplots()
            axes.set(xlabel=x, ylabel=y)
            yield axes
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside upper center", ncols=4)
            plot = _Plot(_inline_svg(figure), caption)
        if self._blocks and isinstance(last := self._blocks[-1], _Plots):
            last.plots.append(plot)
        else:
            self._blocks.append(_Plots([plot]))

    def html(self) -> str:
        return render("optigate.figures", "page.html", title=self._title, blocks=self._blocks)
