"""Reads free and fixed MPS, and QPS, into a listing. Every name and number is checked on the way."""

from __future__ import annotations

import io
import math
import re

from optigate.support import limits
from optigate.support.errors import OptigateError
from optigate.support.progress import counted, log

from .listing import Constraint, Listing

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_TABULAR = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC)
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ENDATA", *_TABULAR)
_WITH_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX")
_UNSUPPORTED = ("SOS", "SETS", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_SENSE = re.compile(r"(max|min)(imi[sz]e|imum)?", re.IGNORECASE)
_SENSE_COMMENT = re.compile(r"\*\s*(?:OBJ)?SENSE\s*:\s*(\w+)", re.IGNORECASE)  # PuLP's only record of the sense.
_FIXED_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC")
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")


def read_mps(text: str) -> Listing:
    """The listing in free MPS, or else in fixed MPS, whose names may hold spaces."""
    text = text.replace("−", "-").replace("\xa0", " ")
    try:
        return _Reader(fixed=False).read(text)
    except OptigateError as error:
        spaced_row = re.search(r"(?mi)^ [NLGE ]{2} \S+ +\S", text.partition("COLUMNS")[0])
        spaced_column = re.search(r"(?m)^    (?=.{8}  \S)\S{1,6} {1,6}\S+ {2,}\S", text)
        if not spaced_row and not spaced_column:
            raise
        try:
            return _Reader(fixed=True).read(text)
        except OptigateError:
            raise error from None


def _number(word: str) -> float:
    if not _NUMBER.fullmatch(word):
        raise OptigateError(f"{word[:40]!r} is not a number")
    return float(word.lower().replace("d", "e"))


def _fixed_fields(line: str) -> list[str]:
    words = [word for field in _FIXED_FIELDS if (word := line[field].strip())]
    if "".join(words).replace(" ", "") != "".join(line[: _FIXED_FIELDS[-1].stop + 1].split()):
        raise OptigateError("a name or a number leaves its columns")
    return words


class _Reader:
    """Takes a file line by line. The first N row is the objective, and any other limits nothing."""

    def __init__(self, *, fixed: bool) -> None:
        self._fixed = fixed
        self._listing = Listing()
        self._section = ""
        self._sense: str | None = None
        self._objective: str | None = None
        self._rows: dict[str, int | None] = {}  # Each row's place in the listing; None for an N row.
        self._sets: dict[str, str] = {}  # The one set that RHS, RANGES and BOUNDS each may have.
        self._given: set[tuple[str, str, str]] = set()
        self._quadratic: dict[tuple[str, str], float] = {}
        self._quadratic_section = ""
        self._among_integers = False

    def read(self, text: str) -> Listing:
        for number, line in enumerate(counted(io.StringIO(text), "lines read"), 1):
            try:
                self._take(line.rstrip())
            except OptigateError as error:
                raise OptigateError(f"line {number}: {error}") from None
        if self._section != "ENDATA":
            raise OptigateError("the file ends without ENDATA; it may be cut short")
        if self._objective is not None and self._rows.get(self._objective, 0) is not None:
            raise OptigateError(f"OBJNAME names {self._objective}, which is no N row")
        if free := [name for name, index in self._rows.items() if index is None and name != self._objective]:
            log.warning("the objective is the row %r; skipped %d more of type N", self._objective, len(free))
        self._listing.maximise = self._sense == "max"
        self._add_hessian()
        return self._listing

    def _take(self, line: str) -> None:
        words = line.split()
        if sense := _SENSE_COMMENT.match(line.lstrip()):
            self._set_sense(sense[1])
        elif not words or line.startswith("*") or words[0] == "*":
            return
        elif self._section == "ENDATA":
            raise OptigateError("there is more after ENDATA")
        elif self._is_heading(line, words):
            self._begin(words[0].upper(), words[1:])
        elif self._fixed and self._section in _TABULAR and "'MARKER'" not in line.upper():
            self._record(_fixed_fields(line))
        else:
            self._record(words)

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Whether a line begins a section. A variable or a row may have a section's name."""
        head = words[0].upper()
        if head == "NAME" and self._section not in _TABULAR:
            return True
        if len(words) == 1:
            return head in _SECTIONS or head in _UNSUPPORTED
        return len(words) == 2 and head in _WITH_ARGUMENT and not (line[0].isspace() and self._section in _TABULAR)

    def _begin(self, section: str, arguments: list[str]) -> None:
        if section in _UNSUPPORTED:
            raise OptigateError(f"{section} sections are not supported")
        if section == "QSECTION" and arguments not in ([], [self._objective]):
            raise OptigateError(f"the row {arguments[0]} is quadratic, and only the objective may be")
        if section in _QUADRATIC:
            if self._quadratic_section:
                raise OptigateError(f"{section} follows {self._quadratic_section}; keep one")
            self._quadratic_section = section
        self._section = section
        if section in ("OBJSENSE", "OBJNAME") and arguments:
            self._record(arguments)

    def _record(self, words: list[str]) -> None:
        section = self._section
        kind = words[0].upper()
        if section == "OBJSENSE" and len(words) == 1:
            self._set_sense(words[0])
        elif section == "OBJNAME" and len(words) == 1:
            if self._objective not in (None, words[0]):
                raise OptigateError("OBJNAME must come before ROWS, or name the first N row")
            self._objective = words[0]
        elif section == "ROWS" and len(words) == 2 and kind in ("N", "L", "G", "E"):
            self._row(kind, words[1])
        elif section == "COLUMNS" and len(words) == 3 and words[1].upper() == "'MARKER'":
            self._among_integers = words[2].upper() != "'INTEND'"
        elif section == "COLUMNS" and len(words) in (3, 5):
            self._column(words[0], words[1:])
        elif section in ("RHS", "RANGES") and 2 <= len(words) <= 5:
            self._limits(self._without_set(words, len(words) % 2))
        elif section == "BOUNDS" and kind in _BOUNDS_WITH_VALUE and len(words) in (3, 4):
            name, value = self._without_set(words[1:], len(words) - 3)
            self._bound(kind, name, _number(value))
        elif section == "BOUNDS" and kind in _BOUNDS_WITHOUT_VALUE and 2 <= len(words) <= 4:
            self._bound(kind, self._without_set(words[1:], len(words) > 2)[0], math.inf)
        elif section in _QUADRATIC and len(words) in (3, 5):
            self._check_column(words[0])
            for name, entry in self._pairs(words[0], words[1:]):
                self._check_column(name)
                self._quadratic[words[0], name] = entry
        else:
            raise OptigateError(f"cannot read {' '.join(words)[:50]!r} " + (f"in {section}" if section else "as MPS"))

    def _set_sense(self, word: str) -> None:
        if not _SENSE.fullmatch(word):
            raise OptigateError(f"the sense must be MAX or MIN, found {word[:40]!r}")
        if self._sense not in (None, word[:3].lower()):
            raise OptigateError("the file says both to minimise and to maximise")
        self._sense = word[:3].lower()

    def _row(self, kind: str, name: str) -> None:
        if name in self._rows:
            raise OptigateError(f"the row {name} is declared twice")
        self._rows[name] = None if kind == "N" else self._listing.add_row(Constraint(kind))
        if kind == "N" and self._objective is None:
            self._objective = name

    def _row_index(self, name: str) -> int | None:
        if name not in self._rows:
            raise OptigateError(f"the row {name} is not declared")
        return self._rows[name]

    def _check_column(self, name: str) -> None:
        if name not in self._listing.columns:
            raise OptigateError(f"the column {name} is not declared")

    def _column(self, name: str, words: list[str]) -> None:
        column = self._listing.column(name)
        if column.index != len(self._listing.columns) - 1:
            raise OptigateError(f"the entries of the column {name} are not together")
        column.integer = self._among_integers
        for row, value in self._pairs(name, words):
            if (index := self._row_index(row)) is not None:
                column.entries[index] = value
            elif row == self._objective:
                column.cost = value

    def _limits(self, words: list[str]) -> None:
        """A line of RHS or RANGES. The objective's right-hand side is its constant, negated."""
        for row, value in self._pairs("", words):
            index = self._row_index(row)
            if index is None and self._section == "RANGES":
                raise OptigateError(f"the row {row} is of type N, and cannot have a range")
            if row == self._objective:
                self._listing.offset = 0.0 - value
            elif index is not None and self._section == "RHS":
                self._listing.rows[index].rhs = value
            elif index is not None:
                self._listing.rows[index].range = value

    def _bound(self, kind: str, name: str, value: float) -> None:
        self._check_column(name)
        if kind in ("LI", "UI", "SC", "BV"):
            self._listing.columns[name].integer = True
            return
        lower = {"LO": value, "FX": value, "MI": -math.inf, "FR": -math.inf}.get(kind)
        upper = {"UP": value, "FX": value, "PL": math.inf, "FR": math.inf}.get(kind)
        self._listing.bound(name, lower=lower, upper=upper)

    def _without_set(self, words: list[str], named: int) -> list[str]:
        """The words after the set's name, which a line may leave out."""
        if named and self._sets.setdefault(self._section, words[0]) != words[0]:
            raise OptigateError(f"{self._section} has a second set, {words[0]}; keep one")
        return words[named:]

    def _pairs(self, owner: str, words: list[str]) -> list[tuple[str, float]]:
        """The names and numbers of a line. No entry may be given twice."""
        pairs = [(name, _number(value)) for name, value in zip(words[::2], words[1::2], strict=True)]
        for name, _ in pairs:
            mirrored = self._section == "QUADOBJ" and (self._section, name, owner) in self._given
            if mirrored or (self._section, owner, name) in self._given:
                raise OptigateError(f"{self._section} gives {f'{owner} {name}'.strip()} twice")
            self._given.add((self._section, owner, name))
        if len(self._given) > limits.ENTRIES:
            raise OptigateError(f"the entries are past the limit of {limits.ENTRIES:,}")
        return pairs

    def _add_hessian(self) -> None:
        """QUADOBJ lists one triangle and QMATRIX both. Writers differ on QSECTION, so its entries decide."""
        entries = self._quadratic
        mirrored = any(first != second and (second, first) in entries for first, second in entries)
        whole = mirrored or self._quadratic_section == "QMATRIX"
        for (first, second), value in entries.items():
            if whole and value and (second, first) not in entries:
                raise OptigateError(
                    f"{self._quadratic_section} gives {first} {second} and not {second} {first}; "
                    "list both, or one triangle under QUADOBJ"
                )
            column, row = sorted(self._listing.columns[name].index for name in (first, second))
            self._listing.hessian[column, row] = (value + entries.get((second, first), value)) / 2
