"""From a scaled tableau and a word length to the integer program."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optigate.fixedpoint.format import WIDEST, Format
from optigate.graph.algebra import as_linear, concatenate, gather
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Node, evaluate, ordered
from optigate.problem.model import Cases
from optigate.reference.active_set.program import is_wire
from optigate.reference.active_set.solver import Peaks, first_tableau
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Floats, Ints, power_of_two
from optigate.support.errors import OptigateError

from .program import CONSTANT, PivotProgram, Taps
from .root_table import root_table
from .wiring import InputRange, wire_up

HEADROOM = 2.0  # On every observed peak.
LEAST_FRACTION = 2
MOST_KEY_BITS = 16  # The winner tree compares four keys a cycle, which longer ones would slow.
WIDEST_SUM = WIDEST - 1  # A difference of two values must still fit the emulator's integers.
_NO_BOUND = 4.0  # A bound this many times beyond the range of its row's value means "none".
_PIVOT_GAP = 16.0  # A pivot counts as zero only if it is this far under the least real one that was seen.
_PIVOT_NOISE = 8.0  # Last places: about the round-off in a pivot that should be zero.


@dataclass(frozen=True, kw_only=True)
class Arithmetic:
    """The bits of a word and a sum's further bits. A violation of `margin_bits` bits or fewer counts as round-off."""

    word: int
    guard: int
    margin_bits: int
    rounding: str = "nearest"


@dataclass(frozen=True, eq=False)
class _Start:
    """The rows' first values as `features` times `weights`, in units that make both about one size."""

    features: Node
    weights: Floats
    magnitude: float


def _factored(start: Node) -> tuple[Node, Floats]:
    """The entries that `start` is linear in, and their weights. If the front end would make more of them than there
    are rows, as for the products of a varying matrix, it makes the rows' values instead."""
    inner = as_linear(start)
    used = np.unique(inner.columns)
    features = gather(concatenate(inner.operands), used)
    moving = np.unique(inner.rows)
    if (~is_wire(features)).sum() > len(moving):
        features = start[moving] - inner.bias[moving]
        weights = np.eye(start.size)[moving]
    else:
        weights = inner.matrix[:, used].toarray().T
    if inner.bias.any() or not len(used):
        return concatenate([features, 1.0]), np.vstack([weights, inner.bias])
    return features, weights


@dataclass(frozen=True, eq=False, kw_only=True)
class SizedTableau:
    """A scaled tableau with its peaks over `cases`: all that is known before a word is chosen.

    `ranges` are the parameters' declared ones, and `sizes` the entries of each output port. `capacity` and
    `key_bits` are as in `PivotProgram`.
    """

    tableau: Tableau
    peaks: Peaks
    cases: Cases
    ranges: Mapping[str, Interval]
    sizes: Sequence[int]
    capacity: int
    key_bits: int = MOST_KEY_BITS

    @cached_property
    def _start(self) -> _Start:
        features, weights = _factored(self.tableau.start)
        seen = np.abs(evaluate(features, {s: self.cases[s.name] for s in self.tableau.parameters})).max(axis=0)
        heaviest = np.abs(weights).max(axis=1)
        heaviest[heaviest == 0] = 1.0
        # A feature that hardly moved in the cases gets the range in which it would move the values as others do.
        sizes = np.maximum(seen, np.minimum(seen.max() or 1.0, self.peaks.value / heaviest / HEADROOM))
        sizes[sizes == 0] = 1.0
        units = power_of_two(np.sqrt(heaviest / (HEADROOM * sizes)))
        magnitude = max((HEADROOM * sizes * units).max(), (heaviest / units).max())
        return _Start(features * units, weights / units[:, None], float(magnitude))

    @cached_property
    def integer_bits(self) -> int:
        peaks = self.peaks
        seen = HEADROOM * max(peaks.entry, peaks.column, peaks.root, peaks.value)
        first = float(np.abs(self.tableau.constant).max()) + 2 * self.tableau.unit
        entries = HEADROOM * float(np.abs(self.tableau.data(self.cases).entries).max(initial=0.0))
        return Format.holding(max(seen, first + entries, self._start.magnitude, 1.0), 8).integer

    @cached_property
    def input_ranges(self) -> dict[str, InputRange]:
        tableau = self.tableau
        moving = set(ordered([tableau.start, tableau.varying.entries]))
        bounds = as_linear(concatenate([tableau.lower, tableau.upper]))
        found = {}
        for source in tableau.parameters:
            low, high = self.ranges[source.name]
            seen = HEADROOM * np.abs(self.cases[source.name]).max(axis=0)
            reach = float(np.where(np.isfinite(high - low), np.maximum(-low, high), seen).max()) or 1.0
            found[source.name] = InputRange(reach)
            if source not in moving and bounds.operands:
                lightest = np.abs(bounds.block(source).data if source in bounds.operands else bounds.weights).min()
                far = _NO_BOUND * 2.0**self.integer_bits / lightest
                found[source.name] = InputRange(float(far), saturates=True) if reach > far else InputRange(reach)
        return found

    def format(self, word: int) -> Format:
        """A word too short for the range keeps some fractional bits, and overflows."""
        integer = min(self.integer_bits, word - LEAST_FRACTION)
        return Format(integer, word - integer)

    def _least_pivot(self, word: Format) -> int:
        """A power of two between round-off and the least pivot seen. The active rows amplify the round-off in a
        dependent row's pivot, so it lies three quarters of the way up, by ratio."""
        real = self.peaks.root**-2 / word.resolution if self.peaks.root else 1 / word.resolution
        return 1 << max(math.floor(math.log2(min(real**0.75 * _PIVOT_NOISE**0.25, real / _PIVOT_GAP))), 0)

    def _columns(self) -> Floats:
        tableau = self.tableau
        first = first_tableau(tableau, np.zeros(tableau.varying.entries.size))
        own = first - tableau.unit * np.eye(tableau.size)
        return np.vstack(
            [own[: tableau.pivotable], -np.diagonal(first) * (np.arange(tableau.size) < tableau.pivotable)]
        )

    def _entries(self) -> tuple[Ints, Ints, Ints]:
        """For each varying word of the columns: its entry of the lower triangle, its (column, row), and its sign."""
        varying = self.tableau.varying
        index = np.arange(len(varying.rows))
        mirrored = (varying.rows != varying.columns) & (varying.rows < self.tableau.pivotable)
        diagonal = varying.rows == varying.columns
        columns = [varying.columns, varying.rows[mirrored], np.full(diagonal.sum(), self.tableau.pivotable)]
        rows = [varying.rows, varying.columns[mirrored], varying.rows[diagonal]]
        negated = np.repeat([0, 1], [len(index) + mirrored.sum(), diagonal.sum()])
        places = np.column_stack([np.concatenate(columns), np.concatenate(rows)])
        return np.concatenate([index, index[mirrored], index[diagonal]]), places, negated

    def _outputs(self, word: Format) -> tuple[Ints, tuple[Format, ...]]:
        """Each port has the binary point of its finest row, so that its entries are only wired."""
        exponents = np.rint(np.log2(self.tableau.scale[self.tableau.outputs])).astype(np.int64)
        shifts = []
        formats = []
        for part in np.split(exponents, np.cumsum(self.sizes)[:-1]):
            integer = word.integer - int(part.min())
            fraction = min(word.fraction + int(part.max()), WIDEST - integer)
            shifts.append(fraction - word.fraction - part)
            formats.append(Format(integer, fraction))
        return np.concatenate(shifts), tuple(formats)

    def _bounds(self, lower: Taps, upper: Taps, word: Format) -> tuple[Taps, Taps]:
        """Constant bounds are rounded inwards, so that no output leaves them."""
        pivotable = self.tableau.pivotable
        low, high = (
            np.ldexp(as_linear(bound).bias[:pivotable], word.fraction)
            for bound in (self.tableau.lower, self.tableau.upper)
        )
        wide = (lower.signals != CONSTANT) | (upper.signals != CONSTANT) | (np.ceil(low) <= np.floor(high))
        least = word.quantise(np.ldexp(np.where(wide, np.ceil(low), low), -word.fraction))
        most = word.quantise(np.ldexp(np.where(wide, np.floor(high), high), -word.fraction))
        return replace(lower, constants=least), replace(upper, constants=most)

    def quantise(self, arithmetic: Arithmetic) -> PivotProgram:
        tableau = self.tableau
        word = self.format(arithmetic.word)
        guard = min(arithmetic.guard, word.fraction)
        if word.width + guard > WIDEST_SUM:
            raise OptigateError(f"the word and its guard bits must not pass {WIDEST_SUM} bits together")
        pivotable = slice(tableau.pivotable)
        groups = [self._start.features, tableau.varying.entries, tableau.lower[pivotable], tableau.upper[pivotable]]
        reaches = {name: 2 * found.reach for name, found in self.input_ranges.items()}
        cases = {name: np.clip(rows, -reaches[name], reaches[name]) for name, rows in self.cases.items()}
        wiring = wire_up(groups, tableau.slack, tableau.parameters, self.input_ranges, cases, word)
        features, triangle, lower, upper = wiring.taps
        lower, upper = self._bounds(lower, upper, word)
        index, places, negated = self._entries()
        shifts, formats = self._outputs(word)
        violation_bits = math.frexp(self.peaks.violation / word.resolution)[1]
        key_bits = min(self.key_bits, word.width)
        return PivotProgram(
            format=word,
            guard=guard,
            rounding=arithmetic.rounding,
            inputs=wiring.inputs,
            front_end=wiring.front_end,
            features=features,
            start=word.quantise(self._start.weights),
            columns=word.quantise(self._columns()),
            entries=Taps(
                signals=triangle.signals[index],
                drops=triangle.drops[index],
                negated=triangle.negated[index] ^ negated,
                constants=triangle.constants[index],
            ),
            entry_places=places,
            lower=lower,
            upper=upper,
            equal=tableau.equal[pivotable].astype(np.int64),
            priority=tableau.priority[pivotable].astype(np.int64),
            forced=tableau.forced,
            unit=int(word.quantise(np.array([tableau.unit]))[0]),
            margin_bits=min(arithmetic.margin_bits, word.width - 2),
            least_pivot=min(self._least_pivot(word), 1 << word.width - 2),
            key_bits=key_bits,
            key_drop=int(np.clip(violation_bits - key_bits, 0, word.width - key_bits)),
            root=root_table(word.width, word.fraction),
            outputs=tableau.outputs,
            output_shifts=shifts,
            output_formats=formats,
            output_sizes=tuple(self.sizes),
            capacity=self.capacity,
        )
