"""The choice of scaling, word and margin for an active-set core: the shortest word that gets every case right.

The core is held against the same method in float64. Whoever calls this checks that method against the oracle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from optigate.graph.intervals import Interval
from optigate.problem.model import Cases, count, pick
from optigate.reference.active_set.scaling import balanced
from optigate.reference.active_set.solver import Pivoting, solve, solve_data
from optigate.reference.active_set.tableau import Tableau
from optigate.support.arrays import Bools, Floats
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status

from .emulator import PivotEmulator
from .program import PivotProgram
from .quantise import MOST_KEY_BITS, WIDEST_SUM, Arithmetic, SizedTableau

GUARD = 4  # A sum of up to 32 cut products then loses no more than a word's last place.

_ERROR_SHARE = 0.25  # Of the tolerance, for round-off on the calibration's cases. The rest is for unseen ones.
_LAST_SHARE = 0.75  # The same, for a word that the user set, or the longest.
_MARGIN_SHARE = 0.25  # Of the tolerance, for a violation that passes as round-off.
_MARGINS = (8, 4, 11, 14, 17, 20)  # Bits, as they are tried. A dependent row's round-off can be a million last places.
# A long word first tries a margin this many bits under its top. That covers the round-off where the feasible set
# shrinks to a point, which draws never hit and real inputs do. Hardly any draw is infeasible by less.
_MARGIN_BELOW_TOP = 26
_MARGIN_SAFETY = 2  # The statuses must also hold with a margin this many bits smaller.
# Rows that are inputs can come arbitrarily near to dependent. If no word serves every draw, these shares of the draws
# with the least pivots are spared: the core need not solve them, but must not be wrong on them.
_SPARED_SHARES = (0.0, 0.002, 0.01, 0.03)
_SHARES = (0.5, 1.0, 1.25)  # See `balanced`.
_SHORTEST_WORD = 16
_TWO_LIMBS = 35  # The longest word for four multiplier blocks of 18 bits.
_KEY_BITS = (6, 8, 10, 12, 14)
_SLOWER_SHARE = 0.01  # Of the cases, that shorter keys may cost a step. They must not cost the slowest one.
_PROBE_CASES = 512
_PROBE_FRACTION = 30  # Bits. Most problems get their statuses right there, and float64's own round-off is far below.
_NUDGE = 1e-7  # Of the values' peak: a move of the bounds that is far above float64's round-off, and still linear.
_LEAST_CAPACITY = 16
_MOST_CAPACITY = 512  # That a step limit can ask for. Each step takes a word of memory in every row.

Errors = Callable[[Floats, Floats], Floats]
"""From answers and optima, one row each, to what the tolerance bounds."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """A tableau's cases with their float64 answers, and the test that a program must pass on them.

    The `spared` cases may end with any status but a false `converged`. Those `on_edge` of feasibility are the worst
    that round-off can do, so they need no safety on the margin.
    """

    sized: SizedTableau
    spared: Bools
    on_edge: Bools
    errors: Errors
    tolerance: float

    @cached_property
    def exact(self) -> Pivoting:
        return solve(self.sized.tableau, self.sized.cases, self.sized.capacity)

    @cached_property
    def largest_margin(self) -> float:
        """The violation that moves the answer by its share of the tolerance.

        Few cases end within the margin of a bound, so it is found by moving the bounds themselves.
        """
        tableau = self.sized.tableau
        data = tableau.data(self.sized.cases)
        nudge = _NUDGE * (self.sized.peaks.value or 1.0)
        moves = nudge * np.random.default_rng(0).integers(2, size=data.lower.shape)
        nudged = solve_data(
            tableau, replace(data, lower=data.lower - moves, upper=data.upper + moves), self.sized.capacity
        )
        both = (nudged.status == Status.CONVERGED) & (self.exact.status == Status.CONVERGED) & ~self.spared
        effect = float(self.errors(nudged.x[both], self.exact.x[both]).max(initial=0.0))
        return _MARGIN_SHARE * self.tolerance * nudge / effect if effect else math.inf

    def worst_error(self, runs: Runs, chosen: slice = slice(None)) -> float:
        """Over the cases that both the core and float64 call converged."""
        both = (runs.status == Status.CONVERGED) & (self.exact.status[chosen] == Status.CONVERGED)
        return float(self.errors(runs.x[both], self.exact.x[chosen][both]).max(initial=0.0))

    def _wrong_statuses(self, runs: Runs) -> Bools:
        excused = self.spared & (runs.status != Status.CONVERGED)
        return np.asarray((runs.status != self.exact.status) & ~excused)

    def margins(self, word: int) -> list[int]:
        """The margins worth trying, in bits."""
        room = self.largest_margin / self.sized.format(word).resolution
        most = min(math.floor(math.log2(room)), word - 2) if room < math.inf else word - 2
        wanted = [max(word - _MARGIN_BELOW_TOP, _MARGINS[0]), *_MARGINS]
        return list(dict.fromkeys(max(min(bits, most), 0) for bits in wanted))

    def passing(self, arithmetic: Arithmetic) -> PivotProgram | None:
        """`attempt`, for a word that is not ours to choose."""
        return self.attempt(arithmetic, _LAST_SHARE)

    def attempt(self, arithmetic: Arithmetic, share: float = _ERROR_SHARE) -> PivotProgram | None:
        """The program with a margin at which every case has the right status and answer, if there is one."""
        margins = [bits for bits in self.margins(arithmetic.word) if bits >= _MARGIN_SAFETY]
        try:
            program = self.sized.quantise(arithmetic)
        except OptigateError:  # The front end does not fit this word; another may do.
            return None
        inputs = PivotEmulator(program).encode(self.sized.cases)

        @cache
        def trial(bits: int) -> tuple[bool, Bools]:
            """Whether the answers are right at this margin, and which statuses are wrong."""
            runs = PivotEmulator(replace(program, margin_bits=bits)).run(inputs)
            return self.worst_error(runs) <= share * self.tolerance, self._wrong_statuses(runs)

        def holds(bits: int, cases: Bools) -> bool:
            accurate, wrong = trial(bits)
            return accurate and not wrong[cases].any()

        if not margins or not trial(min(margins) - _MARGIN_SAFETY)[0]:
            return None
        every = np.ones_like(self.on_edge)
        right = (bits for bits in margins if holds(bits - _MARGIN_SAFETY, ~self.on_edge) and holds(bits, every))
        return next((replace(program, margin_bits=bits) for bits in right), None)

    def best_effort(self, arithmetic: Arithmetic) -> PivotProgram:
        """The program with the margin that gets the most statuses right. If it can be wrong, it certifies nothing."""
        program = self.sized.quantise(arithmetic)
        inputs = PivotEmulator(program).encode(self.sized.cases)
        programs = [replace(program, margin_bits=max(bits, _MARGIN_SAFETY)) for bits in self.margins(arithmetic.word)]
        tried = [(candidate, PivotEmulator(candidate).run(inputs)) for candidate in programs]
        program, runs = min(tried, key=lambda pair: self._wrong_statuses(pair[1]).sum())
        unfounded = (runs.status == Status.CONVERGED) & (self.exact.status != Status.CONVERGED)
        right = self.worst_error(runs) <= _LAST_SHARE * self.tolerance and not unfounded.any()
        return replace(program, certifies=right)

    @property
    def probe_word(self) -> int:
        return min(self.sized.integer_bits + _PROBE_FRACTION, WIDEST_SUM - GUARD)

    def probe(self, word: int) -> float:
        """The error of a few cases at `word`, which halves with each further bit."""
        chosen = slice(0, None, max(count(self.sized.cases) // _PROBE_CASES, 1))
        program = self.sized.quantise(Arithmetic(word=word, guard=GUARD, margin_bits=min(_MARGINS)))
        return self.worst_error(PivotEmulator(program).solve(pick(self.sized.cases, chosen)), chosen)

    def with_short_keys(self) -> Calibration:
        """The calibration that compares violations by the fewest bits that choose the entering rows about as well."""
        arithmetic = Arithmetic(word=self.probe_word, guard=GUARD, margin_bits=min(_MARGINS))
        program = self.sized.quantise(arithmetic)
        inputs = PivotEmulator(program).encode(self.sized.cases)
        fewest = PivotEmulator(program).run(inputs).steps
        for bits in _KEY_BITS:
            shorter = replace(program, key_bits=bits, key_drop=program.key_drop + MOST_KEY_BITS - bits)
            steps = PivotEmulator(shorter).run(inputs).steps
            if steps.max() <= fewest.max() and (steps > fewest).mean() <= _SLOWER_SHARE:
                return replace(self, sized=replace(self.sized, key_bits=bits))
        return self

    def shortest(self, arithmetic: Arithmetic) -> PivotProgram | None:
        """The program of the shortest word that passes. The search starts where the probe's error predicts."""
        longest = WIDEST_SUM - arithmetic.guard
        error = max(self.probe(self.probe_word), 1e-300) / (_ERROR_SHARE * self.tolerance)
        word = max(self.probe_word + math.ceil(math.log2(error)), _SHORTEST_WORD, self.sized.integer_bits + 8)
        # A case that is infeasible by less than the margin passes as solved. More bits make that rarer, for few LUTs.
        word = max(word, _TWO_LIMBS) if (self.exact.status == Status.INFEASIBLE).any() else word
        stride = 1
        while word < longest:
            if program := self.attempt(replace(arithmetic, word=word)):
                return program
            word = _TWO_LIMBS if word < _TWO_LIMBS < word + stride else word + stride
            stride = min(stride + 1, 4)
        return self.passing(replace(arithmetic, word=longest))


@dataclass(frozen=True, eq=False, kw_only=True)
class Brief:
    """What a core is calibrated for.

    The first `samples` of the `cases` are the user's own, and the last `on_edge` lie on the edge of feasibility.
    `ranges` are the parameters' declared ones, and `sizes` the entries of the output ports.
    """

    cases: Cases
    samples: int
    on_edge: int
    ranges: Mapping[str, Interval]
    sizes: Sequence[int]
    step_limit: int | None
    errors: Errors
    tolerance: float


def _best_scaled(tableau: Tableau, brief: Brief, spared: Bools, capacity: int) -> Calibration:
    """The calibration under the scaling that loses the fewest bits."""
    found: dict[tuple[float, bytes], Calibration] = {}
    on_edge = np.arange(len(spared)) >= len(spared) - brief.on_edge
    for share in _SHARES:
        scaled, peaks = balanced(tableau, pick(brief.cases, ~spared), share)
        sized = SizedTableau(
            tableau=scaled, peaks=peaks, cases=brief.cases, ranges=brief.ranges, sizes=brief.sizes, capacity=capacity
        )
        found.setdefault(
            (scaled.unit, scaled.scale.tobytes()), Calibration(sized, spared, on_edge, brief.errors, brief.tolerance)
        )
    word = max(calibration.probe_word for calibration in found.values())
    return min(found.values(), key=lambda calibration: calibration.probe(word))


def calibration_of(tableau: Tableau, brief: Brief) -> Calibration:
    """The calibration that spares the fewest cases and that some word passes, or else the one that spares none.

    The cases on the edge of feasibility are the first to be given up.
    """
    exact = solve(tableau, brief.cases)
    steps = int(exact.steps.max())
    capacity = max(1 << (2 * steps - 1).bit_length(), _LEAST_CAPACITY, min(brief.step_limit or 0, _MOST_CAPACITY))
    least_spared_root = exact.roots[: brief.samples].max()
    longest = Arithmetic(word=WIDEST_SUM - GUARD, guard=GUARD, margin_bits=0)
    tried: list[Calibration] = []
    for share in _SPARED_SHARES:
        spared = exact.roots > max(np.quantile(exact.roots, 1 - share), least_spared_root)
        if not tried or spared.sum() > tried[-1].spared.sum():
            tried.append(_best_scaled(tableau, brief, spared, capacity))
            if tried[-1].passing(longest):
                return tried[-1].with_short_keys()
            if brief.on_edge:
                return calibration_of(
                    tableau, replace(brief, cases=pick(brief.cases, slice(-brief.on_edge)), on_edge=0)
                )
    return tried[0]
