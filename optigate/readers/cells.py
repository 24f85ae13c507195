"""What a table's cell holds, and the numbers of a table as its locale writes them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np

from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    DATE = auto()  # Or a time of day.
    TEXT = auto()
    SPOILT = auto()  # Meant as a value, but no plain number: $1.50, (1.5), 5%, 3 V, #N/A, TRUE. Never a label.


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


def _with_mark(decimal: str, thousands: str) -> str:
    """The pattern of a number in a locale with these two marks."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}'’][0-9]{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[ed][+-]?[0-9]+)?|inf|infinity)"


_NUMBER_WITH = {".": _pattern(_with_mark(".", ",")), ",": _pattern(_with_mark(",", "."))}
_NUMBER = _pattern("|".join(pattern.pattern for pattern in _NUMBER_WITH.values()))
_EITHER_WAY = _pattern(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.200 is a little over one, or twelve hundred.
_WHOLE = _pattern(r"[+-]?[0-9]+")
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-zé]*\.?"
_DAY = (
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d|\d{4})|(?:19|20)\d\d[-/ ]?[QWH]\d\d?|(?:19|20)\d\d-\d\d"
    rf"|\d\d?\.?[- ]?{_MONTH}(?:[-, ]*\d{{2,4}})?)"
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?"
_DATE = _pattern(rf"{_DAY}(?:[T, ]+{_CLOCK})?|{_CLOCK}")
_NO_VALUE = _pattern(r"[+-]?nan|n/?a|n\.a\.|null|none|nil|missing|true|false|yes|no|err(or)?|#[\w/]+[!?]?|[-?.*—]+")
_CURRENCIES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr|Fr|Rs|zł"
_STARTS_AS_NUMBER = _pattern(rf"(?:{_CURRENCIES}|[a-z]{{1,2}}[$€£¥])?[\W_]*\d|[a-z]{{1,3}} ?-?\d*[.,]\d+$")

_PREFIX = "[pnuµμmcdhkMG]?"
_SYMBOL = rf"{_PREFIX}(?:[mgsAKVWJNFHTSClLΩΩ]|Hz|Pa|Wb|Nm|Wh|Ah|VA|var|bar|rad|mol|[Oo]hms?)|h|min|°[CF]?|[%‰$€£¥1-]"
_UNIT_WORD = (
    r"(?i:(?:milli|kilo)?(?:volt|amp|ampere|watt|met(?:er|re)|sec|second|newton|gram|radian|degree|deg)s?"
    rf"|deg ?[CF]|rpm|p\.?u\.?|dB|ppm|psi|ft|in|lb|percent|counts?|units?|{_CURRENCIES})"
)
_FACTOR = rf"(?:{_SYMBOL}|{_UNIT_WORD})(?:\^?-?\d|[²³])?"
_UNIT = re.compile(rf"{_FACTOR}(?:[/*·. ]{_FACTOR})*|\(\D.*\)|\[\D.*\]|\[1\]|\[\]")


def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _DATE.fullmatch(cell):
        return Kind.DATE
    if _NO_VALUE.fullmatch(cell) or _STARTS_AS_NUMBER.match(cell):
        return Kind.SPOILT
    return Kind.TEXT


def is_unit(cell: str) -> bool:
    """Whether a cell reads as a physical unit: V, rad/s, degC, or any text in brackets."""
    return _UNIT.fullmatch(cell) is not None


def is_whole(cell: str) -> bool:
    """Whether a cell is a number without a decimal mark or an exponent."""
    return _WHOLE.fullmatch(cell) is not None


def to_numbers(cells: Sequence[str], place_of: Callable[[int], str], delimiter: str | None) -> Floats:
    """The value of every cell. `place_of` tells the user where a cell is, from its index.

    All cells share one decimal mark, and the file's `delimiter` is evidence of it.
    """
    for index, cell in enumerate(cells):
        if not _NUMBER.fullmatch(cell):
            cause = f"{cell[:30]!r} is not a number" if cell else "the cell is empty"
            raise OptigateError(f"{place_of(index)}: {cause}")
    decimal = _decimal_mark(cells, place_of, delimiter)
    text = "\n".join(cells).lower()
    for thousands in {".", ",", "'", "’"} - {decimal}:
        text = text.replace(thousands, "")
    return np.array(text.replace(",", ".").replace("d", "e").split("\n"), dtype=np.float64)


def _decimal_mark(cells: Sequence[str], place_of: Callable[[int], str], delimiter: str | None) -> str:
    """The decimal mark that some cell proves, where no cell speaks against it."""
    proof: dict[str, int] = {}  # For each mark, a cell that can only be read with it.
    doubtful: dict[str, int] = {}  # For each mark, a cell in which it may also separate thousands.
    grouped = False  # Whether some cell beyond doubt has a thousands separator.
    for index, cell in enumerate(cells):
        marks = cell.count(".") + cell.count(",")
        if marks == 1:
            found = doubtful if _EITHER_WAY.fullmatch(cell) else proof
            found.setdefault("." if "." in cell else ",", index)
        elif marks:
            grouped = True
            proof.setdefault("." if _NUMBER_WITH["."].fullmatch(cell) else ",", index)
    seen = proof if grouped else doubtful | proof
    if len(seen) > 1:
        point, comma = (f"{cells[seen[mark]]} at {place_of(seen[mark])}" for mark in ".,")
        raise OptigateError(f"{point} and {comma} use different decimal marks; remove thousands separators")
    if proof:
        return next(iter(proof))
    for mark, index in doubtful.items():
        if mark == "," or _point_may_group(cells, delimiter):
            cell = cells[index]
            raise OptigateError(
                f"{place_of(index)}: {cell} may have a decimal mark or a thousands separator; "
                f"write {cell}0 or {cell.replace(mark, '')}"
            )
    return "."


def _point_may_group(cells: Sequence[str], delimiter: str | None) -> bool:
    """Whether 1.200 may be twelve hundred here.

    Semicolons come from locales where it is, and commas from those where it is not. Otherwise 1.200 beside 950 is
    suspect, since a program that pads decimals with zeros would have written 950.000.
    """
    if delimiter in (";", ","):
        return delimiter == ";"
    return any(map(is_whole, cells)) and any("." in cell and cell.endswith("0") for cell in cells)
