"""Reads CPLEX's LP format into a listing. What the format does not allow is refused with its line."""

from __future__ import annotations

import io
import math
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from optigate.support import limits
from optigate.support.errors import OptigateError
from optigate.support.progress import counted, log

from .listing import Constraint, Listing

_TYPOGRAPHY = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "\xa0": " ", "∞": "inf"}
_COMMENT = re.compile(r"\\.*|/\*(?s:.*?)\*/")
_KEYWORD = re.compile(
    r"""\s*(?:(?P<objective>m(?:in|ax)(?:imi[sz]e|imum)?)|(?P<constraints>subject\s+to|such\s+that|s\.t\.|st\.?)
    |(?P<bounds>bounds?)|(?P<integers>gen(?:erals?)?|integers?|bin(?:ary|aries)?|semi(?:s|-continuous)?)
    |(?P<unsupported>sos[12]?|lazy\s+constraints|user\s+cuts|general\s+constraints)|(?P<end>end))(?=[\s:]|$)""",
    re.IGNORECASE | re.VERBOSE,
)
_LETTER = r"""[^\s\d.,;:<>=+\-*^/()\[\]]"""
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!\.)|(?i:inf(?:inity)?)(?!{_LETTER}|[\d.(\[]))
    |(?P<name>{_LETTER}(?:{_LETTER}|[\d.]|/(?={_LETTER})|\([^\s()+*<>=]*\)|\[[^\s\[\]+*^<>=]*\])*)
    |(?P<relation><=|>=|=<|=>|==|[<>=])|(?P<sign>[+-])|(?P<mark>\S)""",
    re.VERBOSE,
)
_ROW_KINDS = {"<": "L", "<=": "L", "=<": "L", ">": "G", ">=": "G", "=>": "G", "=": "E", "==": "E"}
_MIRRORED = {"L": "G", "G": "L", "E": "E"}


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


@dataclass
class _Sum:
    """An expression's terms. A quadratic term's coefficient is its share of x'Px."""

    constant: float = 0.0
    linear: dict[str, float] = field(default_factory=dict)
    quadratic: list[tuple[str, str, float]] = field(default_factory=list)


def read_lp(text: str) -> Listing:
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    first = _KEYWORD.match(text)
    if not first or first.lastgroup != "objective":
        raise OptigateError("an LP file starts with Minimize or Maximize")
    if not re.search(r"(?im)^[ \t]*end[ \t]*$", text):
        raise OptigateError("the file ends without End; it may be cut short")
    return _Parser(_tokens(text)).listing()


def _tokens(text: str) -> Iterator[_Token]:
    """The file's tokens. A section's keyword is a token of that section's kind, and the last token is `finish`."""
    section = None
    last = _Token("start", "", 0)
    for number, line in enumerate(counted(io.StringIO(text), "lines read"), 1):
        keyword = _KEYWORD.match(line)
        if keyword and _begins_section(keyword, section, last):
            section = keyword.lastgroup
            last = _Token(str(section), keyword[0].strip(), number)
            yield last
            line = line[keyword.end() :].lstrip().removeprefix(":")
        for found in _TOKEN.finditer(line):
            last = _Token(str(found.lastgroup), found[0], number)
            yield last
    while True:
        yield _Token("finish", "the end of the file", last.line)


def _begins_section(keyword: re.Match[str], section: str | None, last: _Token) -> bool:
    """Whether a word such as `max`, `st` or `bin` at the start of a line is a keyword, and not a name."""
    rest = keyword.string[keyword.end() :].strip()
    if keyword.lastgroup == "objective":
        return section is None
    if last.kind == "sign" or last.text == "*":
        return False
    if keyword.lastgroup == "constraints":
        return section == "objective"
    return rest in ("", ":") or not re.match(r"[-+:<>=]|free\b", rest, re.IGNORECASE)


class _Parser:
    def __init__(self, tokens: Iterator[_Token]) -> None:
        self._tokens = tokens
        self._ahead: deque[_Token] = deque()
        self._line = 1  # Of the token that was taken last.
        self._terms = 0
        self._listing = Listing()

    def listing(self) -> Listing:
        try:
            self._objective()
            while (section := self._take()).kind != "end":
                self._section(section)
            if self._peek().kind != "finish":
                self._take()
                raise OptigateError("there is more after End")
        except OptigateError as error:
            raise OptigateError(f"line {self._line}: {error}") from None
        return self._listing

    def _peek(self, distance: int = 0) -> _Token:
        while len(self._ahead) <= distance:
            self._ahead.append(next(self._tokens))
        return self._ahead[distance]

    def _take(self) -> _Token:
        self._line = self._peek().line
        return self._ahead.popleft()

    def _expect(self, kind: str, wanted: str) -> str:
        token = self._take()
        if token.kind != kind:
            raise _unexpected(token, wanted)
        return token.text

    def _accept(self, text: str) -> bool:
        found = self._peek().text.lower() == text
        if found:
            self._take()
        return found

    def _in_section(self) -> bool:
        return self._peek().kind in ("number", "name", "relation", "sign", "mark")

    def _section(self, keyword: _Token) -> None:
        if keyword.kind == "unsupported":
            raise OptigateError(f"{keyword.text} sections are not supported")
        if keyword.kind not in ("constraints", "bounds", "integers"):
            raise _unexpected(keyword, "+, - or a section such as Subject To")
        while self._in_section():
            if keyword.kind == "constraints":
                self._constraint()
            elif keyword.kind == "bounds":
                self._bound()
            else:
                self._listing.column(self._expect("name", "a variable")).integer = True

    def _has_label(self) -> bool:
        return self._peek().kind in ("name", "number") and self._peek(1).text == ":"

    def _skip_label(self) -> None:
        if self._has_label():
            self._take()
            self._take()

    def _objective(self) -> None:
        listing = self._listing
        listing.maximise = self._take().text.lower().startswith("max")
        self._skip_label()
        if not self._in_section():
            return
        terms = self._sum(quadratic=True)
        listing.offset = terms.constant
        for name, cost in terms.linear.items():
            listing.columns[name].cost = cost
        for first, second, value in terms.quadratic:
            column, row = sorted(listing.columns[name].index for name in (first, second))
            share = value if column == row else value / 2
            listing.hessian[column, row] = listing.hessian.get((column, row), 0.0) + share

    def _constraint(self) -> None:
        """`terms <= number`, or `number <= terms <= number`. A constant among the terms moves to the right."""
        self._skip_label()
        terms = self._sum()
        kind = self._relation()
        if terms.linear or not self._variable_follows():
            row = Constraint(kind, self._value() - terms.constant)
        else:
            first_limit = terms.constant
            terms = self._sum()
            row = self._ranged(kind, first_limit, terms.constant)
        self._end_statement("variables belong on the left, and one number on the right")
        index = self._listing.add_row(row)
        for name, value in terms.linear.items():
            self._listing.columns[name].entries[index] = value

    def _variable_follows(self) -> bool:
        distance = 0
        while self._peek(distance).kind in ("sign", "number"):
            distance += 1
        token = self._peek(distance)
        return (token.kind == "name" or token.text == "*") and token.line == self._line

    def _ranged(self, kind: str, first_limit: float, constant: float) -> Constraint:
        if self._peek().kind != "relation" or kind == "E" or self._relation() != kind:
            raise OptigateError("variables belong on the left, or between two limits as in 1 <= x + y <= 2")
        second_limit = self._value()
        lower, upper = (first_limit, second_limit) if kind == "L" else (second_limit, first_limit)
        if lower > upper:
            raise OptigateError(f"the lower limit ({lower:g}) is above the upper one ({upper:g})")
        if math.isinf(upper):
            return Constraint("G", lower - constant)
        return Constraint("L", upper - constant, None if math.isinf(lower) else upper - lower)

    def _bound(self) -> None:
        """`x free`, or `x` with a limit on one side or both."""
        sides = []
        if self._peek().kind != "name":
            value = self._value()
            sides.append((_MIRRORED[self._relation()], value))
        name = self._expect("name", "a variable, without a coefficient")
        if not sides and self._accept("free"):
            sides = [("G", -math.inf), ("L", math.inf)]
        elif not sides or self._peek().kind == "relation":
            sides.append((self._relation(), self._value()))
        if len(sides) == 2 and {kind for kind, _ in sides} != {"L", "G"}:
            raise OptigateError(f"the two relations around {name} must point the same way")
        if name not in self._listing.columns:
            log.warning("line %d: %r has a bound, and appears nowhere else", self._line, name)
            self._listing.column(name)
        for kind, value in sides:
            self._listing.bound(name, lower=None if kind == "L" else value, upper=None if kind == "G" else value)
        self._end_statement("a bound has one variable, and a line of its own")

    def _end_statement(self, rule: str) -> None:
        """Refuse more on the line: in `x >= 2 y`, the y would begin the next statement."""
        if self._in_section() and self._peek().line == self._line and not self._has_label():
            raise OptigateError(f"cannot read {self._peek().text[:40]!r} here; {rule}")

    def _relation(self) -> str:
        return _ROW_KINDS[self._expect("relation", "+, -, <=, >= or =")]

    def _sign(self) -> float:
        sign = 1.0
        while self._peek().kind == "sign":
            sign = -sign if self._take().text == "-" else sign
        return sign

    def _value(self) -> float:
        return self._sign() * float(self._expect("number", "a number (variables belong on the left)"))

    def _variable(self) -> str:
        name = self._expect("name", "a number or a variable")
        self._listing.column(name)
        self._terms += 1
        if self._terms > limits.ENTRIES:
            raise OptigateError(f"the entries are past the limit of {limits.ENTRIES:,}")
        return name

    def _sum(self, *, quadratic: bool = False) -> _Sum:
        terms = _Sum()
        while True:
            factor = self._sign()
            if self._accept("["):
                if not quadratic:
                    raise OptigateError("only the objective may be quadratic")
                terms.quadratic += [(first, second, factor * value) for first, second, value in self._bracket()]
            else:
                self._term(terms, factor)
            if self._peek().kind != "sign" and not (quadratic and self._peek().text == "["):
                return terms

    def _term(self, terms: _Sum, factor: float) -> None:
        if self._peek().kind == "number":
            factor *= float(self._take().text)
            if not self._accept("*") and (self._peek().kind != "name" or self._has_label()):
                terms.constant += factor
                return
        name = self._variable()
        terms.linear[name] = terms.linear.get(name, 0.0) + factor

    def _bracket(self) -> list[tuple[str, str, float]]:
        """The terms of `[ 2 x^2 + x * y ] / 2`, after the opening bracket."""
        products: list[tuple[str, str, float]] = []
        while not self._accept("]"):
            if products and self._peek().kind != "sign":
                raise _unexpected(self._take(), "+, - or ]")
            factor = self._sign()
            if self._peek().kind == "number":
                factor *= float(self._take().text)
                self._accept("*")
            first = self._variable()
            if self._accept("*"):
                products.append((first, self._variable(), factor))
            elif self._accept("^") and self._value() == 2:
                products.append((first, first, factor))
            else:
                raise OptigateError(f"a term in square brackets is {first}^2 or {first} * y")
        if not self._accept("/") or self._value() != 2:
            raise OptigateError("the objective's square brackets must be followed by / 2")
        return products


def _unexpected(token: _Token, wanted: str) -> OptigateError:
    hints = {
        "(": "; the LP format has no round brackets, so multiply them out",
        ",": "; write decimals with a point",
        "^": "; quadratic terms go in [ ] / 2",
        "*": "; a coefficient comes first, and quadratic terms go in [ ] / 2",
    }
    return OptigateError(f"expected {wanted}, found {token.text[:40]!r}{hints.get(token.text, '')}")
