"""Makes MPS text safe for HiGHS, whose reader skips or misreads some things without a word."""

from __future__ import annotations

import re

from optigate.reference.support.errors import OptigateError

_MATRICES = ("COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "ENDATA", *_MATRICES)
_UNSUPPORTED = (
    "SOS",
    "SETS",
    "QCMATRIX",
    "CSECTION",
    "INDICATORS",
    "GENCONS",
    "PWLOBJ",
    "LAZYCONS",
    "USERCUTS",
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_VALUELESS = ("FR", "MI", "PL", "BV")
SPACE = "\x7f"  # Stands for a space inside a name of a fixed-format file.


class _Rewriter:
    """Writes free format again, with every name and number checked and every set name made harmless."""

    def __init__(self, fixed: bool) -> None:
        self.fixed, self.section = fixed, ""
        self.lines: list[str] = []
        self.rows: dict[str, str] = {}
        self.columns: dict[str, None] = {}
        self.sets: dict[str, str] = {}
        self.entries: set[tuple[str, ...]] = set()

    def take(self, line: str) -> None:
        words = line.split()
        head = words[0].upper()
        if not line[0].isspace() and (
            head in ("NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX") or len(words) == 1
        ):
            if head in _UNSUPPORTED:
                raise OptigateError(f"{head} sections are not supported")
            if head in _SECTIONS:
                self.section = head
                if head != "OBJNAME":
                    self.lines.append(" ".join([head, *words[1:]]) if head == "QSECTION" else head)
                if head not in ("OBJSENSE", "OBJNAME") or len(words) == 1:
                    return
                words = words[1:]
        if self.fixed and self.section in ("ROWS", *_MATRICES) and "'MARKER'" not in line.upper():
            words = [text.replace(" ", SPACE) for field in _FIELDS if (text := line[field].strip())]
        if self.section == "OBJNAME":
            self.sets["OBJNAME"] = words[0]
        else:
            self.lines.append(" " + " ".join(self._record(words)))

    def _record(self, words: list[str]) -> list[str]:
        kind = words[0].upper()
        if self.section == "OBJSENSE" and kind[:3] in ("MAX", "MIN"):
            return [kind[:3]]
        if self.section == "ROWS" and len(words) == 2 and kind in ("N", "L", "G", "E"):
            if words[1] in self.rows:
                raise OptigateError(f"the row {words[1]} is declared twice")
            if kind == "N" and "N" not in self.rows.values() and self.sets.get("OBJNAME", words[1]) != words[1]:
                raise OptigateError("OBJNAME must name the first N row")
            self.rows[words[1]] = kind
            return [kind, words[1]]
        if self.section == "COLUMNS" and len(words) == 3 and words[1].upper() == "'MARKER'":
            return [word.upper() for word in words]
        if self.section == "COLUMNS" and len(words) in (3, 5):
            if words[0] in self.columns and words[0] != next(reversed(self.columns)):
                raise OptigateError(f"the entries of the column {words[0]} are not together")
            self.columns[words[0]] = None
            return [words[0], *self._pairs(words[0], words[1:], self.rows)]
        if self.section in ("RHS", "RANGES") and 2 <= len(words) <= 5:
            return [self._set(words[: len(words) % 2]), *self._pairs("", words[len(words) % 2 :], self.rows)]
        if (
            self.section == "BOUNDS"
            and kind in ("UP", "LO", "FX", "LI", "UI", "SC", *_VALUELESS)
            and 2 <= len(words) <= 4
        ):
            rest = words[1:] if kind not in _VALUELESS or len(words) == 4 else [*words[1:], "0"]
            if len(rest) > 1:
                name, value = self._pairs(kind, rest[-2:], self.columns)
                return [kind, self._set(rest[:-2]), name, *([] if kind in _VALUELESS else [value])]
        if self.section in ("QUADOBJ", "QMATRIX", "QSECTION") and len(words) in (3, 5) and words[0] in self.columns:
            return [words[0], *self._pairs(words[0], words[1:], self.columns)]
        raise OptigateError(
            f"cannot read {' '.join(words)[:50]!r} " + (f"in {self.section}" if self.section else "as MPS")
        )

    def _set(self, name: list[str]) -> str:
        if name and self.sets.setdefault(self.section, name[0]) != name[0]:
            raise OptigateError(f"{self.section} has a second set, {name[0]}; keep one")
        return f"{SPACE}set"

    def _pairs(self, owner: str, words: list[str], known: dict[str, str] | dict[str, None]) -> list[str]:
        for name, value in zip(words[::2], words[1::2], strict=True):
            if name not in known:
                raise OptigateError(f"the {'row' if known is self.rows else 'column'} {name} is not declared")
            if not _NUMBER.fullmatch(value):
                raise OptigateError(f"{value!r} is not a number")
            key = sorted((owner, name)) if self.section == "QUADOBJ" else (owner, name)
            if (self.section, *key) in self.entries:
                raise OptigateError(f"{self.section} gives {owner} {name} twice".replace("  ", " "))
            self.entries.add((self.section, *key))
        return [word if i % 2 == 0 else word.lower().replace("d", "e") for i, word in enumerate(words)]


def _rewrite(text: str, fixed: bool) -> str:
    rewriter = _Rewriter(fixed)
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith("*"):
            try:
                rewriter.take(line)
            except OptigateError as error:
                raise OptigateError(f"line {number}: {error}".replace(SPACE, " ")) from None
            if rewriter.section == "ENDATA":
                return "\n".join(rewriter.lines) + "\n"
    raise OptigateError("the file ends without ENDATA; it may be cut short")


def checked_mps(text: str) -> str:
    """Free or fixed MPS as free MPS that HiGHS reads as written."""
    text = text.replace("−", "-").replace("\xa0", " ")
    try:
        return _rewrite(text, fixed=False)
    except OptigateError as error:
        spaced = re.search(r"(?mi)^ [NLGE ]{2} \S+ +\S", text.split("COLUMNS")[0])
        if not spaced and not re.search(r"(?m)^    (?=.{8}  \S)\S{1,6} {1,6}\S+ {2,}\S", text):
            raise
        try:
            return _rewrite(text, fixed=True)
        except OptigateError:
            raise error from None
