"""Self-contained HTML: everything that passes through here is escaped, and plots are inline SVG."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: .2rem; overflow-wrap: anywhere } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1 }
.table { overflow: auto; max-height: 30rem; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .9rem .2rem 0; text-align: left; border-bottom: 1px solid #e6e9ee; vertical-align: top }
th { position: sticky; top: 0; background: #fff }
.plots { display: flex; flex-wrap: wrap; gap: 1rem }
figure { margin: 0; flex: 0 1 32rem } svg { width: 100%; height: auto }
figcaption { color: #56606e; font-size: 13px }
pre { background: #f4f6f8; padding: .6rem; white-space: pre-wrap; overflow-wrap: anywhere }
"""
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


def cell(value: object) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def label(name: str) -> str:
    """A user's name as plain text in a plot: no mathematics, and no leading underscore, which hides a legend entry."""
    return re.sub(r"[\x00-\x1f]", " ", name[:40]).replace("$", r"\$").lstrip("_")


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts, self._figures = title, list[str](), list[str]()

    def _add(self, part: str) -> None:
        if self._figures:
            self._parts.append(f'<div class="plots">{"".join(self._figures)}</div>')
            self._figures = []
        self._parts.append(part)

    def heading(self, text: str) -> None:
        self._add(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._add(f"<p>{escape(text)}</p>")

    def code(self, text: str) -> None:
        self._add(f"<pre>{escape(text)}</pre>")

    def table(self, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        top = "<tr>" + "".join(f"<th>{escape(title)}</th>" for title in head) + "</tr>" if head else ""
        body = "".join("<tr>" + "".join(f"<td>{escape(cell(value))}</td>" for value in row) + "</tr>\n" for row in rows)
        self._add(f'<div class="table"><table>{top}\n{body}</table></div>')

    @contextmanager
    def plot(self, caption: str, x: str, y: str, height: float = 3.2) -> Iterator[Any]:
        """Axes to draw on."""
        with matplotlib.rc_context(PLOT_STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of glyphs that only the browser's fonts have, and of empty log axes.
            figure = Figure(figsize=(5.4, height), layout="constrained")
            axes = figure.subplots()
            axes.set(xlabel=x, ylabel=y)
            yield axes
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside upper center", ncols=4)
            figure.savefig(
                text := io.StringIO(),
                format="svg",
                metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
            )
        svg = re.sub(
            r' xmlns(:\w+)?="[^"]*"|<g id="[^"]*"',
            lambda m: "<g" if m[0].startswith("<g") else "",
            text.getvalue(),
        )
        self._figures.append(f"<figure>{svg[svg.index('<svg') :]}<figcaption>{escape(caption)}</figcaption></figure>")

    def html(self) -> str:
        self._add("")
        title, body = escape(self._title), "\n".join(self._parts)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}</body></html>\n"
        )
