"""Matches a table's columns to parameters: by name where it has names, and else by position."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, unknown
from optigate.support.progress import log

from .cells import is_unit
from .table import Grid, Table, lay_out

Shape = tuple[int, ...]
Shapes = Mapping[str, Shape]

_COUNTER = re.compile(r"t|k|n|#|no|nr|id|idx|index|row|step|sample|case|run|date|day|time|timestamp|zeit|datum")


def entry_titles(name: str, shape: Shape, first: int = 0) -> list[str]:
    """`q` for a scalar, else `q[0]`, `q[1]`, or `Q[0,0]` and so on, counted from `first`."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(str(i + first) for i in index)}]" for index in np.ndindex(shape)]


def _without_unit(title: str) -> str:
    """`speed` for `speed (m/s)`, `speed [m/s]`, `speed / m/s` and `speed in m/s`."""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[{](?![\d, ]*[)\]}]$)[^(\[]*[)\]}]", title):
        return bracketed[1]
    trailing = re.fullmatch(r"(.+?)(?:\s*[/,]\s*|\s+in\s+)(.+)", title)
    return trailing[1] if trailing and is_unit(trailing[2]) and not trailing[2].isdigit() else title


def _words(title: str) -> str:
    """A title's runs of letters and of digits, in lower case: `Q_0` and `q[0]` are both "q 0"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", title.lower()))


def _letters(title: str) -> str:
    return _words(title).replace(" ", "")


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _words, _letters)  # From the strictest on.


class _Matcher:
    """Finds the entries of some parameters among titles."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes
        self._numberings = {name: self._numberings_of(name, shape) for name, shape in shapes.items()}
        titles = [title for numberings in self._numberings.values() for title in numberings[0]]
        # A spelling under which two entries look alike cannot be used.
        self._spellings = [spell for spell in _SPELLINGS if len(set(map(spell, titles))) == len(titles)]
        every = [title for numberings in self._numberings.values() for numbering in numberings for title in numbering]
        self._known = {spell: set(map(spell, every)) - {""} for spell in self._spellings}

    @staticmethod
    def _numberings_of(name: str, shape: Shape) -> list[list[str]]:
        """A parameter's titles counted from 0, from 1, and for a matrix also row after row."""
        flat = (math.prod(shape),)
        others = [entry_titles(name, shape, 1), entry_titles(name, flat, 1), entry_titles(name, flat)]
        return [entry_titles(name, shape), *others, *([[name]] if flat == (1,) else [])]

    def count(self, titles: list[str]) -> int:
        """How many of the titles name an entry."""
        return sum(
            any(
                spell(text) in self._known[spell] for spell in self._spellings for text in (title, _without_unit(title))
            )
            for title in titles
        )

    def places(self, titles: list[str]) -> dict[str, list[int]]:
        """For each parameter that the titles name, where its entries are."""
        found = {name: places for name in self._shapes if (places := self._places_of(name, titles))}
        for place, users in Counter(place for places in found.values() for place in places).items():
            if users > 1:
                raise OptigateError(f"{titles[place]!r} may name two parameters; write entries as name[0], name[1]")
        taken = {place for places in found.values() for place in places}
        for place, title in enumerate(titles):
            if place not in taken and self.count([title]):
                self._refuse_stray(title, titles, found)
        return found

    def _places_of(self, name: str, titles: list[str]) -> list[int]:
        for spell in self._spellings:
            where = {spell(_without_unit(title)): place for place, title in enumerate(titles)}
            where |= {spell(title): place for place, title in enumerate(titles)}
            where.pop("", None)
            for numbering in self._numberings[name]:
                if all(spell(title) in where for title in numbering):
                    return [where[spell(title)] for title in numbering]
        return []

    def _refuse_stray(self, title: str, titles: list[str], found: Collection[str]) -> None:
        """Refuse a title that names an entry and was not used: it is there twice, or its fellows are missing."""
        name = next(name for name, shape in self._shapes.items() if _Matcher({name: shape}).count([title]))
        if name in found:
            size = math.prod(self._shapes[name])
            raise OptigateError(f"{name} takes {size} column{'s' * (size > 1)}, and {title!r} is one more of that name")
        present = {_letters(_without_unit(other)) for other in titles}
        wanted = self._numberings[name][0]
        raise OptigateError(f"there is no column {next((w for w in wanted if _letters(w) not in present), wanted[0])}")


def read_cases(grid: Grid, shapes: Shapes, source: str) -> dict[str, Floats]:
    """A row per case for each parameter that the table gives. `source` names the file in notices."""
    matcher = _Matcher(shapes)
    table = lay_out(grid, matcher.count, of_cases=True)
    if named := _by_name(table, shapes, matcher, source):
        return named
    sizes = [math.prod(shape) for shape in shapes.values()]
    places = _by_position(table, shapes, sum(sizes), source)
    if len(places) != sum(sizes):
        _refuse_width(table, shapes, len(places), sum(sizes))
    return dict(zip(shapes, np.split(table.numbers(places), np.cumsum(sizes)[:-1], axis=1), strict=True))


def read_samples(grid: Grid, name: str, shape: Shape | None, others: Collection[str], source: str) -> Floats:
    """The samples of one parameter. Without a `shape`, the table decides it. `others` are the other parameters."""
    known = _shape_in_titles(grid, name) if shape is None else shape
    shapes = {name: known or ()}
    matcher = _Matcher({} if known is None else shapes)
    table = lay_out(grid, matcher.count, of_cases=True)
    if known is not None and (named := _by_name(table, shapes, matcher, source)):
        return named[name].reshape(-1, *known)
    for place in table.data_columns:
        if _without_unit(table.title(place)) in others:
            raise OptigateError(f"the column {table.title(place)!r} is another parameter, and none is named {name}")
    values = table.numbers(_by_position(table, shapes, None if shape is None else math.prod(shape), source))
    return values if table.header and values.shape[1] > 1 else as_vector(values)


def read_constant(grid: Grid, name: str, source: str) -> Floats:
    """All the table's numbers. Rows or columns that are titled as the constant's entries go in that order."""
    table = lay_out(grid, lambda _: 0, of_cases=False)
    places = table.data_columns
    order = _entry_order(name, [table.title(place) for place in places])
    values = table.numbers([places[index] for index in order])
    if 0 in table.label_columns:
        values = values[_entry_order(name, table.column(0))]
    if table.header:
        table.skipped.append(f"line {table.header.line} (header)")
    _report(table, places, source, f"{values.shape[0]} by {values.shape[1]} numbers" if table.skipped else "")
    return as_vector(values)


def read_column(grid: Grid, key: str, source: str) -> Floats:
    """The column that is titled `key`."""
    matcher = _Matcher({key: ()})
    table = lay_out(grid, matcher.count, of_cases=False)
    titles = table.header.cells if table.header else []
    places = [titles.index(key)] if titles.count(key) == 1 else matcher.places(titles).get(key)
    if not places:
        raise unknown("column", key, filter(None, titles))
    _report(table, places, source, f"{key} from {table.describe(places)}")
    return as_vector(table.numbers(places))


def as_vector(values: Floats) -> Floats:
    """Tables and MATLAB have no vectors, so one row or one column is one."""
    return values if min(values.shape, default=1) > 1 else np.squeeze(values)


def _entry_order(name: str, titles: list[str]) -> list[int]:
    """The order that titles such as c[1], c[0] ask for; else the order that they have."""
    stem = _letters(name)
    if len(titles) > 1 and stem and all(re.fullmatch(rf"{stem}\d+", _letters(_without_unit(t))) for t in titles):
        return sorted(range(len(titles)), key=lambda i: int(_letters(_without_unit(titles[i]))[len(stem) :]))
    return list(range(len(titles)))


def _shape_in_titles(grid: Grid, name: str) -> Shape | None:
    """The shape that titles such as `q`, or `q[0]` and `q[1]`, give a parameter that declares none."""
    entry = re.compile(rf"{re.escape(_words(name))} (\d+)(?: (\d+))?")
    table = lay_out(grid, lambda titles: sum(_without_unit(title) == name for title in titles), of_cases=True)
    titles = [_without_unit(title) for title in (table.header.cells if table.header else ())]
    if name in titles:
        return ()
    if 0 in table.label_columns:
        titles += table.column(0)
    indices = [found.groups() for title in titles if (found := entry.fullmatch(_words(title)))]
    if not indices:
        return None
    return tuple(len(set(axis)) for axis in zip(*indices, strict=True) if None not in axis)


def _by_name(table: Table, shapes: Shapes, matcher: _Matcher, source: str) -> dict[str, Floats]:
    """The parameters that the header names, or else those that the labels of the rows name."""
    if table.header and (found := matcher.places(table.header.cells)):
        used = [place for places in found.values() for place in places]
        spare = [place for place in sorted(set(table.data_columns) - set(used)) if not _is_counter(table.title(place))]
        _check_none_misspelt([table.title(place) for place in spare], "column", shapes, found)
        values = table.numbers(used)
        _report(table, used, source, "; ".join(f"{name} from {table.describe(at)}" for name, at in found.items()))
        ends = np.cumsum([len(places) for places in found.values()])
        return dict(zip(found, np.split(values, ends[:-1], axis=1), strict=True))
    labels = next((table.column(place) for place in table.label_columns if any(table.column(place))), [])
    if labels and (found := matcher.places(labels)):
        taken = {row for rows in found.values() for row in rows}
        if spare_rows := [row for row in range(len(labels)) if row not in taken]:
            raise OptigateError(
                f"line {table.rows[spare_rows[0]].line}: other rows are named after parameters, and "
                f"{labels[spare_rows[0]]!r} is none; rename or remove it"
            )
        values = table.numbers(table.data_columns)
        _report(table, table.data_columns, source, f"{', '.join(found)} from the rows so named, a case in each column")
        return {name: values[rows].T for name, rows in found.items()}
    if len(shapes) > 1 and (whole := set(labels) & set(shapes)):
        raise OptigateError(f"a row is named {min(whole)}; give each entry a column, as {min(whole)}[0]")
    return {}


def _check_none_misspelt(spare: list[str], noun: str, shapes: Shapes, found: Collection[str]) -> None:
    absent = [name for name in shapes if name not in found]
    if spare and absent:
        raise OptigateError(
            f"the {noun} {spare[0]!r} is no parameter, and {', '.join(absent)} has no {noun}; rename or remove it"
        )


def _is_counter(title: str) -> bool:
    """Whether a title is that of a column of times or row numbers."""
    return _COUNTER.fullmatch(_without_unit(title).lower().rstrip(".")) is not None


def _by_position(table: Table, shapes: Shapes, size: int | None, source: str) -> list[int]:
    """The columns to take in their order, where the table names no parameter. `size` is how many are wanted.

    Titles such as AAPL and MSFT may stand for the entries of one parameter. They cannot tell several apart.
    """
    places = table.data_columns
    wanted = ", ".join(shapes)
    _check_titles_name_nothing(table, shapes)
    if table.header is None:
        _report(table, places, source, f"no header, so the columns go to {wanted} in that order")
        return places
    counters = [place for place in places if _is_counter(table.title(place))]
    kept = [place for place in places if place not in counters]
    numbered = all(table.title(place) == str(index) for index, place in enumerate(places))
    if (len(shapes) > 1 and not numbered) or (counters and len(kept) != size):
        examples = ", ".join(title for name, shape in shapes.items() for title in entry_titles(name, shape)[:2])
        raise OptigateError(
            f"line {table.header.line}: the header ({table.describe(places)}) names no parameter; "
            f"title the columns {examples}, or remove the header"
        )
    stem = re.sub(r"[\W\d_]+$", "", table.title(kept[0])) if kept else ""
    if _entry_order(stem, [table.title(place) for place in kept]) != list(range(len(kept))):
        raise OptigateError(f"line {table.header.line}: the columns are numbered out of order, and not as {wanted}")
    _report(table, kept, source, f"the header names no parameter, so {wanted} takes {table.describe(kept)} in order")
    return kept


def _check_titles_name_nothing(table: Table, shapes: Shapes) -> None:
    """Refuse to go by position under a line that may be a header, although it does not fit the columns."""
    for row in table.titles:
        words = [word for word in re.findall(r"\w+", " ".join(row.cells)) if word in shapes]
        mentioned = list(dict.fromkeys(words))
        reordered = mentioned != [name for name in shapes if name in mentioned]
        only_names = all(_Matcher(shapes).count([cell]) for cell in row.cells) and any(row.cells)
        adjoins = table.header is None and table.delimiter and row.line + 1 == table.rows[0].line
        wordlike = len(row.cells) > 1 and all(len(_without_unit(cell).split()) == 1 for cell in row.cells)
        if reordered or (only_names and len(shapes) > 1) or (adjoins and wordlike):
            raise OptigateError(
                f"line {row.line} looks like a header, but has {len(row.cells)} titles for {table.width} columns"
            )


def _refuse_width(table: Table, shapes: Shapes, found: int, wanted: int) -> None:
    table.numbers(table.data_columns)  # A cell that is no number is the likelier cause.
    raise OptigateError(f"there are {found} columns of numbers, and {', '.join(shapes)} take {wanted}")


def _report(table: Table, used: Sequence[int], source: str, matching: str) -> None:
    """Say how the columns were matched, and what was skipped."""
    skipped = list(table.skipped)
    unused = sorted(set(range(table.width)) - set(used))
    if unused:
        skipped.append(table.describe(unused))
    parts = [matching] if matching else []
    if skipped:
        parts.append(f"skipped {', '.join(skipped)}")
    if parts:
        log.info("%s: %s", source, "; ".join(parts))
