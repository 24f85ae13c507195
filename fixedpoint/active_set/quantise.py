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
from optigate.graph.nodes import Linear, Node, Source, evaluate, ordered
from optigate.problem.model import Cases, finite, pick
from optigate.problem.sampling import join
from optigate.reference.active_set.affine import varies
from optigate.reference.active_set.program import is_wire
from optigate.reference.active_set.scaling import compliances
from optigate.reference.active_set.solver import Peaks, first_tableau
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Bools, Floats, Ints, power_of_two
from optigate.support.errors import OptigateError

from .program import CONSTANT, PivotProgram, SmallRows, Starts, Taps
from .root_table import root_table
from .wiring import InputRange, wire_up

HEADROOM = 2.0  # On every observed peak.
LEAST_FRACTION = 2
MOST_KEY_BITS = 16  # The winner tree compares four keys a cycle, which longer ones would slow.
WIDEST_SUM = WIDEST - 1  # A difference of two values must still fit the emulator's integers.
_NO_BOUND = 4.0  # A bound this many times beyond the range of its row's value means "none".
_FAR_CODES = 4.0  # A port's codes go up to this many times its reach.
_PIVOT_GAP = 16.0  # A pivot counts as zero only if it is this far under the least real one that was seen.
_SMALL_ROW_SAFETY = 2.0  # A row that is long in a stiff direction has a smaller pivot than its entries suggest.
_PIVOT_NOISE = 8.0  # Last places: about the round-off in a pivot that should be zero.


@dataclass(frozen=True, kw_only=True)
class Arithmetic:
    """The bits of a word and a sum's further bits. A violation of `margin_bits` bits or fewer counts as round-off.

    The inverse root is right to `root_bits` bits, or to a word's last place if that is coarser.
    """

    word: int
    guard: int
    margin_bits: int
    rounding: str = "nearest"
    root_bits: int = WIDEST


@dataclass(frozen=True, eq=False)
class _FirstStep:
    """Each start's first values as `features` times its `weights`, in units that make both about one size.

    The features times `merits` give the stored starts' merits.
    """

    features: Node
    weights: Floats
    merits: Floats
    magnitude: float


def _factored(start: Node, biased: bool) -> tuple[Node, Floats]:
    """The entries that `start` is linear in, and their weights. If the front end would make more of them than there
    are rows, as for the products of a varying matrix, it makes the rows' values instead.

    If `biased`, or if `start` has a constant term, the last feature is 1.
    """
    inner = as_linear(start)
    used = np.unique(inner.columns)
    features = gather(concatenate(inner.operands), used)
    moving = np.unique(inner.rows)
    if (~is_wire(features)).sum() > len(moving):
        features = start[moving] - inner.bias[moving]
        weights = np.eye(start.size)[moving]
    else:
        weights = inner.matrix[:, used].toarray().T
    if biased or inner.bias.any() or not len(used):
        return concatenate([features, 1.0]), np.vstack([weights, inner.bias])
    return features, weights


def _least_weight(node: Node, source: Source) -> float:
    """The least factor by which an entry of `source` enters `node`, through sums and choices of the tightest."""
    if node == source:
        return 1.0
    reading = [operand for operand in node.operands if source in ordered([operand])]
    own = [np.abs(node.block(operand).data).min() if isinstance(node, Linear) else 1.0 for operand in reading]
    return float(min(weight * _least_weight(operand, source) for weight, operand in zip(own, reading, strict=True)))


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

    @property
    def _key_range(self) -> float:
        """The violation from which on all keys are equal."""
        return 2.0 ** math.frexp(self.peaks.violation)[1]

    def _merit_weights(self, features: Floats, weights: Floats) -> Floats:
        """The greatest merit fills the keys' range, unless the least would then leave that of the values."""
        stored = self.tableau.starts[1:]
        merits = weights @ self.tableau.stored.T
        merits[-1] += [start.offset for start in stored]
        seen = features @ merits
        largest = max(seen.max(initial=0.0) / self._key_range, -seen.min(initial=0.0) / (self.peaks.value or 1.0))
        return np.asarray(merits / (largest or 1.0))

    @cached_property
    def _first_step(self) -> _FirstStep:
        starts = self.tableau.starts
        features, cold = _factored(self.tableau.start, len(starts) > 1)
        values = evaluate(features, {s: self.cases[s.name] for s in self.tableau.parameters})
        weights = np.array([cold @ start.response.T for start in starts])
        weights[:, -1] += [start.bias for start in starts]
        merits = self._merit_weights(values, cold)
        seen = np.abs(values).max(axis=0)
        heaviest = np.abs(np.hstack([*weights, merits])).max(axis=1)
        heaviest[heaviest == 0] = 1.0
        # A feature that hardly moved in the cases gets the range in which it would move the values as others do.
        sizes = np.maximum(seen, np.minimum(seen.max() or 1.0, self.peaks.value / heaviest / HEADROOM))
        sizes[sizes == 0] = 1.0
        units = power_of_two(np.sqrt(heaviest / (HEADROOM * sizes)))
        magnitude = max((HEADROOM * sizes * units).max(), (heaviest / units).max())
        return _FirstStep(features * units, weights / units[:, None], merits / units[:, None], float(magnitude))

    @cached_property
    def integer_bits(self) -> int:
        peaks = self.peaks
        seen = HEADROOM * max(peaks.entry, peaks.column, peaks.root, peaks.value)
        first = max(float(np.abs(start.constant).max()) for start in self.tableau.starts) + 2 * self.tableau.unit
        entries = HEADROOM * float(np.abs(self.tableau.data(self.cases).entries).max(initial=0.0))
        seen = max(seen, self.tableau.least_pivot**-0.5 if self.tableau.least_pivot else 0.0)
        return Format.holding(max(seen, first + entries, self._first_step.magnitude, 1.0), 8).integer

    @cached_property
    def input_ranges(self) -> dict[str, InputRange]:
        tableau = self.tableau
        moving = set(ordered([tableau.start, tableau.varying.entries]))
        bounds = concatenate([tableau.lower, tableau.upper])
        found = {}
        for source in tableau.parameters:
            low, high = self.ranges[source.name]
            seen = HEADROOM * np.abs(self.cases[source.name]).max(axis=0)
            reach = float(np.where(np.isfinite(high - low), np.maximum(-low, high), seen).max()) or 1.0
            found[source.name] = InputRange(reach)
            if source in tableau.limits and source not in moving and source in ordered([bounds]):
                far = _NO_BOUND * 2.0**self.integer_bits / _least_weight(bounds, source)
                found[source.name] = InputRange(far, saturates=True)
        return found

    def format(self, word: int) -> Format:
        """A word too short for the range keeps some fractional bits, and overflows."""
        integer = min(self.integer_bits, word - LEAST_FRACTION)
        return Format(integer, word - integer)

    def _least_pivot(self, word: Format) -> int:
        """A power of two between round-off and the least pivot seen. The active rows amplify the round-off in a
        dependent row's pivot, so it lies three quarters of the way up, by ratio."""
        if self.tableau.least_pivot:
            return max(int(self.tableau.least_pivot / word.resolution), 1)
        real = self.peaks.root**-2 / word.resolution if self.peaks.root else 1 / word.resolution
        return 1 << max(math.floor(math.log2(min(real**0.75 * _PIVOT_NOISE**0.25, real / _PIVOT_GAP))), 0)

    def _columns(self, start: int) -> Floats:
        tableau = self.tableau
        first = first_tableau(tableau, start=start)
        own = first - tableau.unit * np.eye(tableau.size)
        return np.vstack(
            [own[: tableau.pivotable], -np.diagonal(first) * (np.arange(tableau.size) < tableau.pivotable)]
        )

    def _starts(self, word: Format) -> Starts | None:
        """Starts with the same active rows share a tableau."""
        sides = np.sign(self.tableau.stored[:, : self.tableau.pivotable]).astype(np.int64)
        if not len(sides):
            return None
        _, firsts, tableaus = np.unique(sides != 0, axis=0, return_index=True, return_inverse=True)
        return Starts(
            merits=word.quantise(self._first_step.merits),
            weights=word.quantise(self._first_step.weights[1:]),
            columns=word.quantise(np.array([self._columns(1 + first) for first in firsts])),
            tableaus=tableaus.ravel().astype(np.int64),
            sides=sides,
        )

    @cached_property
    def _rooms(self) -> tuple[Ints, Node]:
        """Of each bound of a row that can vanish, the row, and the bound less the row's value at zero.

        A room that stays clear of zero needs no guard.
        """
        tableau = self.tableau
        rows = np.tile(np.arange(tableau.size), 2)
        bounds = concatenate([tableau.lower, tableau.upper])
        rooms = bounds - tableau.start[rows]
        vanishes = (rows >= tableau.forced) & ~tableau.constant[rows].any(axis=1) & (tableau.forced > 0)
        guarded: Bools = vanishes & finite(bounds) & (varies(rooms) | (as_linear(rooms).bias == 0))
        return rows[guarded], rooms[guarded]

    def guarded(self, program: PivotProgram, least_size: float) -> PivotProgram:
        """`program`, with guards for the rows that are under `least_size` in the inverse Hessian's norm, or whose
        pivot would count as zero."""
        if program.small_rows is None:
            return program
        word = program.format
        rows = self._rooms[0]
        least_size = max(least_size, math.sqrt(program.least_pivot * word.resolution))
        shares = _SMALL_ROW_SAFETY * least_size / np.sqrt(compliances(self.tableau, self.cases))
        index, places, _ = self._entries()
        peaks = np.abs(self.tableau.data(self.cases).entries).max(axis=0)[index]

        def bits(sizes: Floats) -> Ints:
            return np.asarray(np.clip(np.frexp(sizes / word.resolution)[1] + 1, 2, word.width), dtype=np.int64)

        guards = replace(
            program.small_rows,
            entry_bits=bits(shares[places[:, 1]] * peaks),
            room_bits=bits(HEADROOM * shares[rows] * self.peaks.rows[rows]),
        )
        return replace(program, small_rows=guards)

    def _small_rows(self, rooms: Taps) -> SmallRows | None:
        """Their bits are left to `guarded`. Until then no guard trips."""
        rows = self._rooms[0]
        index, places, _ = self._entries()
        if not len(rows):
            return None
        owners = np.where(np.arange(len(index)) < len(self.tableau.varying.rows), places[:, 1], -1)
        return SmallRows(owners=owners, rows=rows, entry_bits=np.ones_like(index), rooms=rooms, room_bits=rows * 0 + 1)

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
        exponents = np.rint(np.log2(self.tableau.output_scale)).astype(np.int64)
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
        groups = [
            self._first_step.features,
            tableau.varying.entries,
            tableau.lower[pivotable],
            tableau.upper[pivotable],
        ]
        groups.append(self._rooms[1])
        reaches = {name: 2 * found.reach for name, found in self.input_ranges.items()}
        cases: Cases = {name: np.clip(self.cases[name], -reach, reach) for name, reach in reaches.items()}
        far = {name: found.reach * _FAR_CODES for name, found in self.input_ranges.items() if found.saturates}
        for sign in (1, -1) if far else ():  # The front end must hold every code of such a port.
            extreme = {name: np.full_like(cases[name][:1], sign * size) for name, size in far.items()}
            cases = join(cases, {**pick(cases, 0), **extreme})
        wiring = wire_up(groups, tableau.slack, tableau.parameters, self.input_ranges, cases, word)
        features, triangle, lower, upper, rooms = wiring.taps
        lower, upper = self._bounds(lower, upper, word)
        index, places, negated = self._entries()
        shifts, formats = self._outputs(word)
        violation_bits = math.frexp(self.peaks.violation / word.resolution)[1]
        far_bits = math.frexp(tableau.longest_step / word.resolution)[1]
        key_bits = min(self.key_bits, word.width)
        return PivotProgram(
            format=word,
            guard=guard,
            rounding=arithmetic.rounding,
            inputs=wiring.inputs,
            front_end=wiring.front_end,
            features=features,
            start=word.quantise(self._first_step.weights[0]),
            columns=word.quantise(self._columns(0)),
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
            root=root_table(word.width, min(word.fraction, arithmetic.root_bits)),
            outputs=tableau.outputs,
            output_shifts=shifts,
            output_formats=formats,
            output_sizes=tuple(self.sizes),
            capacity=self.capacity,
            bold_steps=min(tableau.bold_steps, self.capacity),
            bold_pivot=int(np.clip(tableau.bold_pivot / word.resolution, 1, 1 << word.width - 2)),
            far_bits=far_bits if 1 < far_bits <= word.width else 0,
            starts=self._starts(word),
            small_rows=self._small_rows(rooms),
        )
