"""What a problem declares: variables, parameters, time and solver settings."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optigate.support import limits
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError, located
from optigate.support.records import IF_SET

from .codes import Codes
from .network import Network
from .tensor import describe

Size = int | Sequence[int] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Variable:
    """An unknown of a problem, and an output of its core.

    Args:
        size: A length or `[rows, columns]`. Without it the variable is a scalar.
        min: The lower bound: a number, an array, or an expression in constants and parameters.
        max: The upper bound, in the same forms.
        start: Where a cold solve begins, in the same forms. By default the middle of the bounds, or zero.
        labels: A name for each entry, under which results then list it.
        scale: The size that the tolerance is relative to, where the optimum is smaller. By default the least of 1,
            the largest bound, and the largest optimum over the design's cases.
        codes: `[first, last]`: the port carries these integers, spread evenly from `min` to `max`, as for a DAC.
    """

    size: Size = None
    min: ArrayLike | str | None = None
    max: ArrayLike | str | None = None
    start: ArrayLike | str | None = None
    labels: Sequence[str] | None = None
    scale: float | None = None
    codes: Sequence[int] | None = field(default=None, metadata=IF_SET)


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameter:
    """An input of the core. Its samples or its range decide what the core is tuned and sized for.

    Args:
        size: A length or `[rows, columns]`. By default the shape of `value`, or of one row of `samples`.
        value: The default. Alone, it is taken to vary by a tenth of itself.
        min: The least value: one number, or one for each entry.
        max: The greatest value, in the same forms.
        samples: Typical values, one row each. The rows of different parameters go together.
        codes: `[first, last]`: the port carries these integers, spread evenly from `min` to `max`, as from an ADC.
        keep: An expression of the outputs and parameters. The parameter then has no port: the core holds it, and
            sets it to this after each solve. It has its `value` after a reset, and on a start without `warm`.
    """

    size: Size = None
    value: ArrayLike | None = None
    min: ArrayLike | None = None
    max: ArrayLike | None = None
    samples: ArrayLike | None = None
    codes: Sequence[int] | None = field(default=None, metadata=IF_SET)
    keep: str | None = field(default=None, metadata=IF_SET)


@dataclass(frozen=True, kw_only=True)
class Time:
    """Makes a problem time-varying: one solution every `sample` seconds, up to `stop`."""

    sample: float
    stop: float | None = None

    def __post_init__(self) -> None:
        positive(self.sample, "sample")
        if self.stop is not None and not 1 <= positive(self.stop, "stop") / self.sample <= limits.ENTRIES:
            raise OptigateError(f"stop must be between 1 and {limits.ENTRIES:,} times sample")


@dataclass(frozen=True, kw_only=True, eq=False)
class Loop:
    """The plant around the solver, for a simulation.

    Args:
        next: For each parameter that moves, the expression for its next value. It may use the parameters, the
            constants, the outputs and `k`, the sample's number.
        samples: The number of solves in a row.
        start: For any parameter, where the loop starts. By default at its `value`.
        noise: For any parameter in `next`, the standard deviation of white noise that is added to its next value.
        seed: Chooses the noise.
        period: The seconds from one sample to the next, for the report's time axis.
        plots: The report's plots by title, each a table of named expressions. `min` and `max` are drawn as limits.
    """

    next: Mapping[str, str]
    samples: int = 100
    start: Mapping[str, ArrayLike] = field(default_factory=dict)
    noise: Mapping[str, ArrayLike] = field(default_factory=dict, metadata=IF_SET)
    seed: int = field(default=0, metadata=IF_SET)
    period: float | None = field(default=None, metadata=IF_SET)
    plots: Mapping[str, Mapping[str, str]] = field(default_factory=dict, metadata=IF_SET)


ROUNDINGS = ("floor", "zero", "nearest", "even")
OVERFLOWS = ("saturate", "wrap")
WORDS = range(4, 57)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How a problem is to be solved. Optigate makes each choice that is None.

    Args:
        network: The method, such as "splitting" or "primal-dual"; "auto" takes the quickest. It may also be a
            `Network`, or the path of a network file.
        formula: The rule that integrates the network's equation, such as "euler".
        step: That rule's step size.
        tolerance: The relative error that an answer may have, from 1e-10 to below 1; 1e-3 by default.
        word: Bits of a multiplier's operands in the loop, 4 to 48.
        guard: Further bits of states and sums, 0 to 12.
        rounding: "floor", "zero", "nearest" (the default) or "even".
        overflow: "saturate" (the default) or "wrap".
        multipliers: The most that the core may use, 1 to 1,024; by default what the board has.
        step_limit: The steps after which a solve gives up.
        options: The network's own settings by name, such as `{"gain": 16}`.
        deadline: The cycle by which the core raises `done` whatever its inputs, or a time such as "20us".
    """

    network: str | Network | None = None
    formula: str | None = None
    step: float | None = None
    tolerance: float | None = None
    word: int | None = None
    guard: int | None = None
    rounding: str | None = None
    overflow: str | None = None
    multipliers: int | None = None
    step_limit: int | None = None
    options: Mapping[str, float | str] = field(default_factory=dict)
    deadline: int | str | None = field(default=None, metadata=IF_SET)

    def __post_init__(self) -> None:
        for name in ("step", "tolerance"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)
        if self.tolerance is not None and not 1e-10 <= self.tolerance < 1:
            raise OptigateError(f"tolerance must be at least 1e-10 and below 1, found {self.tolerance:g}")
        ranges = {"word": WORDS, "guard": range(13), "multipliers": range(1, 1025)}
        for name, allowed in (ranges | {"step_limit": range(1, limits.STEPS + 1)}).items():
            value = getattr(self, name)
            if value is not None and (not is_whole(value) or value not in allowed):
                raise OptigateError(
                    f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}, found {value!r}"
                )
        for name, choices in (("rounding", ROUNDINGS), ("overflow", OVERFLOWS)):
            if getattr(self, name) not in (None, *choices):
                raise OptigateError(f"{name} must be one of {', '.join(choices)}, found {getattr(self, name)!r}")
        if isinstance(self.network, os.PathLike):
            object.__setattr__(self, "network", os.fspath(self.network))
        for name, kinds in (("network", (str, Network)), ("formula", (str,))):
            if getattr(self, name) is not None and not isinstance(getattr(self, name), kinds):
                raise OptigateError(f"{name} must be a name in quotes, found {getattr(self, name)!r}")
        if not isinstance(self.options, Mapping):
            raise OptigateError(f"options must be a table such as {{ gain = 16 }}, found {self.options!r}")
        if self.deadline is not None:
            Deadline.of(self.deadline)

    def over(self, base: Solver) -> Solver:
        """These choices, with `base` filling the gaps."""
        given: dict[str, Any] = {name: value for name, value in vars(self).items() if value is not None}
        given["options"] = {**base.options, **self.options}
        return replace(base, **given)


_UNITS_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "μs": 1e6, "ns": 1e9}  # Micro sign and Greek mu.
_DEADLINE = re.compile(
    r"\s*(?:([0-9]{1,18})\s*(?:cycles)?|((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(\w+))\s*"
)
_NO_LIMIT = 1e20  # Stands for infinity in a case, where a product with zero would give NaN.
_LONGEST_DEADLINE = 2**31 - 1  # Cycles: twenty seconds at 100 MHz.
_WHOLE_CYCLE = 1e-6  # 20 µs at 50 MHz is 1,000 cycles, also where float64 makes it a little less.


@dataclass(frozen=True)
class Deadline:
    """A checked deadline, which has either `cycles` or `seconds`."""

    cycles: int | None = None
    seconds: float | None = None

    @staticmethod
    def of(given: int | str) -> Deadline:
        found = _DEADLINE.fullmatch(str(given)) if isinstance(given, str) or is_whole(given) else None
        if found and found[1] and 1 <= int(found[1]) <= _LONGEST_DEADLINE:
            return Deadline(cycles=int(found[1]))
        if found and found[3] in _UNITS_IN_A_SECOND and 0 < float(found[2]) < math.inf:
            return Deadline(seconds=float(found[2]) / _UNITS_IN_A_SECOND[found[3]])
        raise OptigateError(
            f"deadline must be a whole number of cycles from 1 to {_LONGEST_DEADLINE:,}, "
            f'or a time in s, ms, us or ns such as "20us", found {given!r}'
        )

    def cycles_at(self, hertz: float) -> int:
        """The whole cycles that there is time for, with this clock."""
        if self.seconds is None:
            return self.cycles or 0
        return math.floor(min(self.seconds * hertz + _WHOLE_CYCLE, _LONGEST_DEADLINE))


def is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def positive(value: object, name: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.floating | np.integer)
        or not 0 < value < math.inf
    ):
        raise OptigateError(f"{name} must be a positive number, found {value!r}")
    return float(value)


def checked_labels(labels: Any, size: int) -> list[str]:
    """A variable's labels as text; none if it has none. A whole number, such as a year, is a name too."""
    if labels is None:
        return []
    if not isinstance(labels, list | tuple | np.ndarray) or not all(isinstance(x, str) or is_whole(x) for x in labels):
        raise OptigateError(f"labels: expected a list of names, found {str(labels)[:40]}")
    names = [str(label) for label in labels]
    if names and not len(names) == len(set(names)) == size:
        raise OptigateError(
            f"labels must give each entry a name of its own: there are {size} entries "
            f"and {len(names)} labels, {len(set(names))} of them different"
        )
    return names


def shape_of(size: Size) -> tuple[int, ...]:
    if size is None:
        return ()
    parts: tuple[Any, ...] = tuple(size) if isinstance(size, list | tuple) else (size,)
    if len(parts) > 2 or not all(is_whole(part) and part > 0 for part in parts):
        raise OptigateError(f"size must be a positive whole number or [rows, columns], found {size!r}")
    if math.prod(parts) > limits.ENTRIES:
        raise OptigateError(f"size {size} is past the limit of {limits.ENTRIES:,} entries")
    return tuple(map(int, parts))


def numbers(value: Any, *, infinite: bool = False) -> Floats:
    """`value` as an array of real numbers. NaN is refused, and so is infinity unless allowed."""
    try:
        raw = np.asarray(value.toarray() if sparse.issparse(value) else value)
    except ValueError:
        raise OptigateError("the rows have different lengths") from None
    if raw.dtype.kind not in "iuf" and not (raw.dtype.kind == "b" and isinstance(value, np.ndarray)):
        raise OptigateError(f"expected real numbers, found {str(value)[:40]!r}")
    if raw.size > limits.ENTRIES:
        raise OptigateError(f"{raw.size:,} entries are past the limit of {limits.ENTRIES:,}")
    if not raw.size:
        raise OptigateError("there are no numbers")
    array = raw.astype(np.float64)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = np.argwhere(bad)[0].tolist()
        what = "NaN" if np.isnan(array[tuple(place)]) else "infinite"
        raise OptigateError(f"entry {place} is {what}" if place else f"the value is {what}")
    return array


def fitted(value: Any, shape: tuple[int, ...], *, infinite: bool = False) -> Floats:
    """`value` as the flat entries of `shape`; one number stands for all."""
    array = numbers(value, infinite=infinite)
    if array.size == 1:
        return np.full(math.prod(shape), array.item())
    if np.squeeze(array).shape != tuple(extent for extent in shape if extent != 1):
        raise OptigateError(f"expected {describe(shape)}, found {describe(array.shape[:2])}")
    return array.ravel()


def case_rows(value: Any, shape: tuple[int, ...], *, unlimited: bool = False) -> Floats:
    """`value` as one flat row per case. A value of `shape` itself is one case. An `unlimited` one may be infinite."""
    array = np.nan_to_num(numbers(value, infinite=unlimited), posinf=_NO_LIMIT, neginf=-_NO_LIMIT)
    size = math.prod(shape)
    if array.shape == shape or (size == 1 and array.size == max(array.shape, default=1)):
        return array.reshape(-1, size)
    if array.shape[1:] not in (shape, (size,), (size, 1)):
        raise OptigateError(f"each row needs {size} entries, and the data has shape {array.shape}")
    return array.reshape(-1, size)


@dataclass(frozen=True, eq=False)
class Input:
    """A checked parameter. Arrays are flat; `low` and `high` are infinite where no range is declared."""

    shape: tuple[int, ...]
    value: Floats | None
    low: Floats
    high: Floats
    samples: Floats | None
    codes: Codes | None = None

    @staticmethod
    def of(parameter: Parameter) -> Input:
        shape = shape_of(parameter.size)
        if parameter.size is None and parameter.value is not None:
            with located("value"):
                shape = shape_of(numbers(parameter.value).shape)
        elif parameter.size is None and parameter.samples is not None:
            with located("samples"):
                shape = shape_of(tuple(n for n in numbers(parameter.samples).shape[1:] if n != 1))
        with located("min"):
            low = fitted(-np.inf if parameter.min is None else parameter.min, shape, infinite=True)
        with located("max"):
            high = fitted(np.inf if parameter.max is None else parameter.max, shape, infinite=True)
        check_order(low, high)
        with located("value"):
            value = None if parameter.value is None else fitted(parameter.value, shape)
        with located("samples"):
            samples = None if parameter.samples is None else case_rows(parameter.samples, shape)
        for key, given in (("value", value), ("samples", samples)):
            if given is not None and (outside := (given < low) | (given > high)).any():
                raise OptigateError(f"{key}: {given[outside][0]:g} lies outside min and max")
        if value is None and samples is not None:
            value = samples[0]
        elif value is None and np.isfinite(high - low).all():
            value = (low + high) / 2
        if parameter.keep is not None and value is None:
            raise OptigateError("keep: give the 'value' that the parameter has after a reset")
        if parameter.keep is not None and parameter.codes is not None:
            raise OptigateError("a parameter with 'keep' has no port, so it takes no 'codes'")
        codes = None if parameter.codes is None else Codes.of(parameter.codes, low, high)
        return Input(shape, value, low, high, samples, codes)

    @property
    def ranged(self) -> bool:
        return bool(np.isfinite(self.high - self.low).all())


def check_order(low: Floats, high: Floats) -> None:
    if (wrong := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))).size:
        entry = f" at entry {wrong[0]}" if len(low) > 1 else ""
        raise OptigateError(f"min ({low[wrong[0]]:g}) is above max ({high[wrong[0]]:g}){entry}")
