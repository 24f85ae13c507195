"""A network as its user writes it. `reference.flows.networks.language` gives the text its meaning for a problem."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from numbers import Integral, Real
from typing import Any

from optigate.support import limits
from optigate.support.errors import OptigateError, located, unknown

from .calls import FUNCTIONS
from .syntax import Syntax

TABLES = ("states", "options", "terms", "rates")
PARTS = ("f", "h", "g", "P")  # The functions through which a network reads a problem.
SIZES = ("x", "h", "g", "error")
_NUMBERS = ("pi", "π", "inf", "Inf")
_CORE_STATE = re.compile(r"sample|multipliers|.+_past\d+")
_LONGEST_NAME = 64
_MOST_ENTRIES = 200  # Of one table.
_LARGEST_OPTION = 1e12


@dataclass(frozen=True, kw_only=True)
class Network:
    """A recurrent network of your own: the differential equation whose state settles on a solution, or follows it.

    The expressions are parsed, never executed. They read a problem through `f(x)`, `h(x)`, `g(x)`, `P(x)` and `error`.

    Args:
        rates: d/dt of `x` and of each state. With time, that of `error` may stand in place of that of `x`.
        states: The states beside `x`, which start at zero. Each has the size of "x", "h", "g" or "error", or a number.
        options: Constants by name. One number is fixed, and `[least, most]` is tuned in that range.
        terms: Expressions by name. Each is computed once, and has a format of its own.
        name: What results and reports call it.
        file: The file that it was read from, for messages.
    """

    rates: Mapping[str, str] = field(default_factory=dict)
    states: Mapping[str, str | int] = field(default_factory=dict)
    options: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    name: str = "network"
    file: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        with located("name"):
            _check_title(self.name)
        for table in TABLES:
            with located(table):
                object.__setattr__(self, table, _table(getattr(self, table), table))
        for table, check in (("states", _size), ("options", _option), ("terms", _text), ("rates", _text)):
            entries = getattr(self, table)
            for key in entries:
                with located(f"{table}.{key}"):
                    entries[key] = check(entries[key])
        self._check_declarations()
        self._check_rates()
        for key, text in self.rates.items():
            with located(f"rates.{key}"):
                self._names_in(text)
        self.terms_in_order()

    def __hash__(self) -> int:
        return hash((self.name, *(frozenset(getattr(self, table).items()) for table in TABLES)))

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Put the network, and the `place` in it, in front of any error raised inside."""
        with located(self.file or f"network {self.name!r}"), located(place):
            yield

    def equations(self) -> str:
        """The terms and the rates, one to a line."""
        lines = [f"{key} = {text}" for key, text in self.terms.items()]
        lines += [f"d{key}/dt = {text}" for key, text in self.rates.items()]
        return "\n".join(" ".join(line.split()) for line in lines)

    def terms_in_order(self) -> list[str]:
        """The terms, each after those that it uses."""
        uses = {}
        for key, text in self.terms.items():
            with located(f"terms.{key}"):
                uses[key] = [name for name in self._names_in(text) if name in self.terms]
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            raise OptigateError(
                f"terms.{circle[0]}: it is defined by itself ({' uses '.join(circle)}); a value that feeds back "
                "is a state, with a rate"
            ) from None

    def parts_read(self) -> set[str]:
        """Those of `PARTS` and "error" that the rates depend on."""
        read = {name for text in self.rates.values() for name in self._names_in(text)}
        for term in reversed(self.terms_in_order()):
            if term in read:
                read.update(self._names_in(self.terms[term]))
        parts = {part for part in PARTS if f"{part}()" in read}
        declared = "error" in (*self.states, *self.options, *self.terms)
        return parts | ({"error"} & (read | set(self.rates)) if not declared else set())

    def _names_in(self, text: str) -> list[str]:
        """The names in an expression, those that are called as in "f()". One that can have no meaning is refused."""
        values = ["x", *self.states, *self.options, *self.terms, "error", "t"]
        functions = [*PARTS, "gradient", "sign", *FUNCTIONS]
        syntax = Syntax(text, values)
        called = {node.func for node in ast.walk(syntax.tree) if isinstance(node, ast.Call)}
        found = []
        for node in ast.walk(syntax.tree):
            if not isinstance(node, ast.Name):
                continue
            name = syntax.restore(node.id)
            if node in called:
                if name not in functions and name not in values:
                    raise unknown("function", name, functions)
                found.append(f"{name}()")
            elif name in values:
                found.append(name)
            elif name in functions:
                raise OptigateError(f"{name} is a function; write {name}(x)")
            elif name not in _NUMBERS:
                raise unknown("name", name, values)
        return found

    def _check_declarations(self) -> None:
        taken = {"x": "all the variables", "t": "time"}
        if "error" in self.rates or "error" in self.states.values():
            taken["error"] = "the problem's residual"
        for table in ("states", "options", "terms"):
            for key in getattr(self, table):
                if key in taken:
                    raise OptigateError(f"{table}.{key}: the name {key!r} is taken: it is {taken[key]}")
                taken[key] = f"declared in [{table}]"
        for key in filter(_CORE_STATE.fullmatch, self.states):
            raise OptigateError(f"states.{key}: the name {key!r} is taken: the core has such a state of its own")
        for key in self.options.keys() & {"formula", "scaling", "unstable"}:
            raise OptigateError(f"options.{key}: the name {key!r} is taken: it is a setting of every network")
        if "step" in self.options and min(ends(self.options["step"])) <= 0:
            raise OptigateError("options.step: this is the integrator's step, which must be positive")

    def _check_rates(self) -> None:
        for key in self.rates:
            if key not in ("x", "error", *self.states):
                hint = "a term has no rate" if key in self.terms else "declare it in [states]"
                raise OptigateError(f"rates.{key}: there is no state {key!r}; {hint}")
        if "x" in self.rates and "error" in self.rates:
            raise OptigateError("rates: give the rate of x or that of error, not both")
        if "x" not in self.rates and "error" not in self.rates:
            raise OptigateError('rates: give the rate of x, as in x = "-gradient(f(x), x)", or that of error')
        for key in self.states:
            if key not in self.rates:
                raise OptigateError(f"rates: the state {key!r} has no rate")


def ends(option: float | Sequence[float]) -> tuple[float, float]:
    """The least and the greatest value of an option."""
    return (option[0], option[1]) if isinstance(option, Sequence) else (option, option)


def _check_title(name: object) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > _LONGEST_NAME:
        raise OptigateError(f"expected one line of up to {_LONGEST_NAME} characters in quotes, found {name!r:.80}")
    if name in ("auto", "active-set"):
        raise OptigateError(f"{name!r} is no flow, so choose another name")


def _table(table: object, key: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise OptigateError(f"expected a table, as in [{key}], found {table!r:.40}")
    if len(table) > _MOST_ENTRIES:
        raise OptigateError(f"there are {len(table):,} entries, and the limit is {_MOST_ENTRIES}")
    for name in table:
        if not isinstance(name, str) or not name.isidentifier() or len(name) > _LONGEST_NAME:
            raise OptigateError(f"{name!r:.80} is no name; use letters, digits and _, and begin with a letter")
    return dict(table)


def _size(size: object) -> str | int:
    if isinstance(size, str) and size in SIZES:
        return size
    if isinstance(size, Integral) and not isinstance(size, bool) and 0 < int(size) <= limits.VARIABLES:
        return int(size)
    raise OptigateError(f'expected its size: "x", "h", "g", "error" or a number of entries; found {size!r:.40}')


def _option(value: Any) -> float | tuple[float, float]:
    pair = list(value) if isinstance(value, list | tuple) else [value, value]
    if len(pair) != 2 or not all(isinstance(end, Real) and not isinstance(end, bool) for end in pair):
        raise OptigateError(f"expected a number, or a range such as [0.1, 10], found {value!r:.40}")
    if not all(abs(end) < _LARGEST_OPTION and math.isfinite(end) for end in pair):
        raise OptigateError(f"an option must lie between -{_LARGEST_OPTION:g} and {_LARGEST_OPTION:g}")
    least, most = map(float, pair)
    if least > most:
        raise OptigateError(f"the range runs from {least:g} down to {most:g}; write the least value first")
    return least if least == most else (least, most)


def _text(text: object) -> str:
    if not isinstance(text, str):
        raise OptigateError(f"expected an expression in quotes, found {text!r:.40}")
    return text
