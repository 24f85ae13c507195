"""The choice of scaling, word and margin for an active-set core: the shortest word that gets every case right.

The core is held against the same method in float64. Whoever calls this checks that method against the oracle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from optigate.graph.intervals import Interval
from optigate.problem.declarations import WORDS
from optigate.problem.model import Cases, count, pick
from optigate.reference.active_set.cases import Origin
from optigate.reference.active_set.scaling import balanced, compliances
from optigate.reference.active_set.solver import RATIO_TEST_EFFORT, Pivoting, solve
from optigate.reference.active_set.tableau import Tableau
from optigate.reference.oracle.tolerance import ErrorMeasure
from optigate.support.arrays import Bools, Floats, Ints, power_of_two
from optigate.support.errors import OptigateError
from optigate.support.runs import Runs, Status

from .emulator import PivotEmulator
from .program import PivotProgram
from .quantise import MOST_KEY_BITS, Arithmetic, SizedTableau

GUARD = 4  # A sum of up to 32 cut products then loses no more than a word's last place.
LONGEST_WORD = WORDS[-1]

_LONG_WORD = 48  # Less is demanded of a core before its word grows past this.
_ERROR_SHARE = 0.25  # Of the tolerance, for round-off on the calibration's cases. The rest is for unseen ones.
_LAST_SHARE = 0.75  # The same, for a word that the user set, or the longest.
_MARGIN_SHARE = 0.5  # Of the tolerance, for a violation that passes as round-off.
_MARGINS = (8, 4, 11, 14, 17, 20)  # Bits, as they are tried. A dependent row's round-off can be a million last places.
# A long word first tries a margin this many bits under its top. That covers the round-off where the feasible set
# shrinks to a point, which draws never hit and real inputs do. Hardly any draw is infeasible by less.
_MARGIN_BELOW_TOP = 26
_MARGIN_SAFETY = 2  # The statuses must also hold with a margin this many bits smaller.
_SPARED_SHARES = (0.002, 0.01, 0.03)  # Of the draws. Rows that are inputs can come arbitrarily near to dependent.
_SHARES = (0.5, 0.75, 1.0, 1.25)  # See `balanced`.
_SHORTEST_WORD = 16
_LINEAR_ROOT_BITS = 22  # What straight lines give in a table of one block memory. Each further degree costs cycles.
_ROUND_NUMBERS = 4  # Steps across an input's range.
_KEY_BITS = (6, 8, 10, 12, 14)
_SLOWER_SHARE = 0.01  # Of the cases, that shorter keys may cost a step. They must not cost the slowest one.
_PROBE_CASES = 512
_PROBE_FRACTION = 30  # Bits. Most problems get their statuses right there, and float64's own round-off is far below.
_SPARE_STEPS = 24  # Beyond the most that were seen, and then up to a power of two.
_LEAST_CAPACITY = 16
_MOST_CAPACITY = 512  # That a step limit can ask for. Each step takes a word of memory in every row.


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """What a core is calibrated for.

    Each of the `cases` has one of `origins`. `ranges` are the parameters' declared ones, and `sizes` the entries of
    the output ports. `two_limbs` is the longest word whose product takes four of the board's DSP blocks.
    """

    cases: Cases
    origins: Ints
    ranges: Mapping[str, Interval]
    sizes: Sequence[int]
    step_limit: int | None
    measure: ErrorMeasure
    tolerance: float
    two_limbs: int


@dataclass(frozen=True, eq=False)
class Calibration:
    """A tableau's cases with their `exact` answers in float64, and the test that a program must pass on them.

    The `spared` cases may end with any status but a false `converged`.
    """

    sized: SizedTableau
    goal: Goal
    exact: Pivoting
    spared: Bools

    @cached_property
    def _harmless_length(self) -> float:
        """The length of a step, in the Hessian's norm, that moves no output by more than its tolerance."""
        tableau = self.sized.tableau
        answers = self.exact.x[self.exact.status == Status.CONVERGED]
        nearest_zero = np.clip(0.0, answers.min(axis=0, initial=np.inf), answers.max(axis=0, initial=-np.inf))
        rows = tableau.outputs[tableau.outputs < tableau.size]
        allowed = self.goal.tolerance * self.goal.measure.allowed(nearest_zero) * tableau.scale[rows]
        return float(1 / (np.sqrt(compliances(tableau, self.sized.cases)[rows]) / allowed).max(initial=1e-30))

    def margins(self, word: int) -> list[int]:
        """The margins worth trying, in bits. A violation that passes hides a step of its size times a root.

        The root is the largest of any case, since closed loops dwell on nearly dependent rows that draws seldom meet.
        """
        largest = _MARGIN_SHARE * self._harmless_length / (self.sized.peaks.root or 1.0)
        most = min(math.floor(math.log2(largest / self.sized.format(word).resolution)), word - 2)
        wanted = [max(word - _MARGIN_BELOW_TOP, _MARGINS[0]), *_MARGINS]
        return list(dict.fromkeys(max(min(bits, most), 0) for bits in wanted))

    def _with_margin(self, program: PivotProgram, bits: int) -> PivotProgram:
        least_row = 2**bits * program.format.resolution / self._harmless_length
        return self.sized.guarded(replace(program, margin_bits=bits), least_row)

    def worst_error(self, runs: Runs, chosen: slice = slice(None)) -> float:
        """Over the cases that both the core and float64 call converged."""
        both = (runs.status == Status.CONVERGED) & (self.exact.status[chosen] == Status.CONVERGED)
        return float(self.goal.measure.errors(runs.x[both], self.exact.x[chosen][both]).max(initial=0.0))

    def _wrong_statuses(self, runs: Runs) -> Bools:
        excused = self.spared & (runs.status != Status.CONVERGED)
        return np.asarray((runs.status != self.exact.status) & ~excused)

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
            return self.worst_error(runs) <= share * self.goal.tolerance, self._wrong_statuses(runs)

        def holds(bits: int, origins: Origin) -> bool:
            accurate, wrong = trial(bits)
            return accurate and not wrong[self.goal.origins <= origins].any()

        if not margins or not trial(min(margins) - _MARGIN_SAFETY)[0]:
            return None
        # The edge itself is the worst that round-off can do, so it needs no safety.
        right = (b for b in margins if holds(b - _MARGIN_SAFETY, Origin.NEAR_EDGE) and holds(b, Origin.ON_EDGE))
        return next((self._with_margin(program, bits) for bits in right), None)

    def best_effort(self, arithmetic: Arithmetic) -> PivotProgram:
        """The program with the margin that gets the most statuses right. If it can be wrong, it certifies nothing."""
        program = self.sized.quantise(arithmetic)
        inputs = PivotEmulator(program).encode(self.sized.cases)
        programs = [self._with_margin(program, max(bits, _MARGIN_SAFETY)) for bits in self.margins(arithmetic.word)]
        tried = [(candidate, PivotEmulator(candidate).run(inputs)) for candidate in programs]
        program, runs = min(tried, key=lambda pair: self._wrong_statuses(pair[1]).sum())
        unfounded = (runs.status == Status.CONVERGED) & (self.exact.status != Status.CONVERGED)
        right = self.worst_error(runs) <= _LAST_SHARE * self.goal.tolerance and not unfounded.any()
        return replace(program, certifies=right)

    @property
    def probe_word(self) -> int:
        return min(self.sized.integer_bits + _PROBE_FRACTION, LONGEST_WORD)

    def predicted_word(self, word: int) -> float:
        """The word that would just do, from the error of a few cases at `word`. That halves with each further bit."""
        chosen = slice(0, None, max(count(self.sized.cases) // _PROBE_CASES, 1))
        program = self.sized.quantise(Arithmetic(word=word, guard=GUARD, margin_bits=min(_MARGINS)))
        error = self.worst_error(PivotEmulator(program).solve(pick(self.sized.cases, chosen)), chosen)
        for_margin = next((w for w in WORDS if max(self.margins(w)) >= _MARGIN_SAFETY), LONGEST_WORD + 1)
        return max(word + math.log2(max(error, 1e-300) / (_ERROR_SHARE * self.goal.tolerance)), for_margin)

    def with_short_keys(self) -> Calibration:
        """The calibration that compares violations by the fewest bits that choose the entering rows about as well."""
        arithmetic = Arithmetic(word=self.probe_word, guard=GUARD, margin_bits=min(_MARGINS))
        program = self.sized.quantise(arithmetic)
        inputs = PivotEmulator(program).encode(self.sized.cases)
        own = self.goal.origins == Origin.OWN

        def effort(tried: PivotProgram) -> Floats:
            runs = PivotEmulator(tried).run(inputs)
            return np.asarray(runs.steps + RATIO_TEST_EFFORT * runs.work.ratio_tests)

        least = effort(program)
        for bits in _KEY_BITS:
            found = effort(replace(program, key_bits=bits, key_drop=program.key_drop + MOST_KEY_BITS - bits))
            as_quick = found.max() <= least.max() and found[own].max() <= least[own].max()
            if as_quick and (found > least).mean() <= _SLOWER_SHARE:
                return replace(self, sized=replace(self.sized, key_bits=bits))
        return self

    def _solves_round_numbers(self, program: PivotProgram, finer: PivotProgram) -> bool:
        """Whether `program` solves what `finer` does once the inputs are round numbers, and with a smaller margin.

        Rows then meet in corners where the feasible set is a point, which a little round-off empties.
        """
        cases = dict(self.sized.cases)
        for name, rows in cases.items():
            spacing = power_of_two(np.where(spread := np.ptp(rows, axis=0), spread, 1.0) / _ROUND_NUMBERS)
            cases[name] = np.clip(np.round(rows / spacing) * spacing, rows.min(axis=0), rows.max(axis=0))
        narrowed = (replace(each, margin_bits=each.margin_bits - _MARGIN_SAFETY) for each in (program, finer))
        status, wanted = (PivotEmulator(each).solve(cases).status for each in narrowed)
        return not ((wanted == Status.CONVERGED) & (status == Status.INFEASIBLE)).any()

    def shortest(self, arithmetic: Arithmetic, accepted: Callable[[PivotProgram], bool]) -> PivotProgram | None:
        """The program of the shortest word that passes and is `accepted`, with a linear root if that passes too."""
        word = max(math.ceil(self.predicted_word(self.probe_word)), _SHORTEST_WORD, self.sized.integer_bits + 8)
        # A case that is infeasible by less than the margin passes as solved. More bits make that rarer, for few LUTs.
        # Near that edge, loops also dwell on smaller pivots than any draw has.
        two_limbs = self.goal.two_limbs
        word = max(word, two_limbs) if (self.exact.status == Status.INFEASIBLE).any() else word
        stride = 1
        while word < LONGEST_WORD:
            if (program := self.attempt(replace(arithmetic, word=word))) and accepted(program):
                quicker = replace(arithmetic, word=word, root_bits=_LINEAR_ROOT_BITS)
                linear = program.root.degree > 1 and self.attempt(quicker)
                return (
                    linear if linear and accepted(linear) and self._solves_round_numbers(linear, program) else program
                )
            word = two_limbs if word < two_limbs < word + stride else word + stride
            stride = min(stride + 1, 4)
        return self.passing(replace(arithmetic, word=LONGEST_WORD))


def _demands(tableau: Tableau, goal: Goal, exact: Pivoting) -> Iterator[tuple[Tableau, Bools]]:
    """Ever less that a core must do: the tableau with the pivot that counts as zero, and the cases that are spared.

    Near the edge of feasibility, pivots can be as small as one likes. An infeasible case loses nothing if they count
    as zero. A feasible one is then called infeasible, so no draw is ever spared in that way. Nor is any case
    with rows that are inputs, since those have small pivots far from the edge too.
    """
    roots = np.where(exact.status == Status.CONVERGED, exact.roots, 0.0)
    for served in (Origin.ON_EDGE, Origin.NEAR_EDGE, Origin.DRAWN):
        largest = max(roots[goal.origins <= served].max(), 1.0)
        least_pivot = 4.0 ** -math.ceil(math.log2(largest) + 1)
        reached = not tableau.forced and bool((exact.roots**2 * least_pivot > 1).any())
        yield replace(tableau, least_pivot=least_pivot * reached), goal.origins > served
    for share in _SPARED_SHARES:
        largest = max(np.quantile(exact.roots, 1 - share), roots[goal.origins == Origin.OWN].max())
        yield tableau, (exact.roots > largest) | (goal.origins > Origin.DRAWN)


def _best_scaled(tableau: Tableau, goal: Goal, exact: Pivoting, spared: Bools) -> Calibration:
    """The calibration under the scaling that loses the fewest bits."""
    most, cold = (int(runs.steps[~spared].max()) for runs in (exact, solve(tableau.cold(), goal.cases)))
    steps = max(most + min(most, _SPARE_STEPS), cold)
    capacity = max(1 << (steps - 1).bit_length(), _LEAST_CAPACITY, min(goal.step_limit or 0, _MOST_CAPACITY))
    found: dict[tuple[float, bytes], Calibration] = {}
    # Scaling changes float64's round-off, which must not pass for a real pivot and set the ranges.
    real = tableau.least_pivot or (2 * exact.roots[~spared].max(initial=1.0)) ** -2
    for share in _SHARES:
        scaled, peaks = balanced(replace(tableau, least_pivot=real), pick(goal.cases, ~spared), share)
        scaled = replace(scaled, least_pivot=scaled.least_pivot * bool(tableau.least_pivot))
        if found and peaks.root**2 * scaled.least_pivot > 1:  # A smaller unit shrinks a leaving row's pivot to zero.
            break
        sized = SizedTableau(
            tableau=scaled, peaks=peaks, cases=goal.cases, ranges=goal.ranges, sizes=goal.sizes, capacity=capacity
        )
        found.setdefault((scaled.unit, scaled.scale.tobytes()), Calibration(sized, goal, exact, spared))
    word = max(calibration.probe_word for calibration in found.values())
    return min(found.values(), key=lambda calibration: calibration.predicted_word(word))


def calibration_of(tableau: Tableau, goal: Goal) -> Calibration:
    """The calibration that demands the most and that some word passes, or else the one that demands all."""
    exact = solve(tableau, goal.cases)
    tried: dict[tuple[float, bytes], Calibration] = {}
    for word, (limited, spared) in product((_LONG_WORD, LONGEST_WORD), _demands(tableau, goal, exact)):
        if (key := (limited.least_pivot, spared.tobytes())) not in tried:
            tried[key] = _best_scaled(limited, goal, exact, spared)
        if tried[key].passing(Arithmetic(word=word, guard=GUARD, margin_bits=0)):
            return tried[key].with_short_keys()
    return next(iter(tried.values()))
