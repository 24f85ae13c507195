"""Chooses the lanes of an active-set core for a part, and estimates what they take."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from optigate.fixedpoint.active_set.emulator import Work
from optigate.fixedpoint.active_set.program import CONSTANT, PivotProgram
from optigate.hdl.flows.estimate import FULLEST, Cost, estimate
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.support.errors import OptigateError

from .inputs import front_schedule
from .instructions import SLOTS
from .lane import column_bits, fold_words
from .layout import Layout, Timing, limb_count

# An exponent. Twice the LUTs must save a sixth of the cycles: a larger core routes at a lower clock.
_AREA_PRICE = 0.25
_FRONT_END_SHARE = 4  # The front end may take one in this many DSP blocks.
_FRONT_END_TRIALS = (0.125, 0.25, 0.5, 0.75, 1.0)  # Shares of those.
_LUT_MEMORY_ROWS = 16
_LUT_TABLE_ROWS = 64  # Synthesis puts a longer table in block memory.
_BRAM_WIDTHS = {4096: (16, 8, 4, 2), 18 * 1024: (36, 18, 9, 4, 2)}  # By the size of a block.

# LUTs for each bit of a word, fitted to Yosys's counts for an ECP5.
_FIXED_LUTS = 250
_SCALAR_LUTS = 38
_LANE_LUTS = 6.0
_LIMB_LUTS = 1.0  # For each pair of limbs.
_STATE_LUTS = 2.0  # For each 16 words of a lane's state.
_SCORER_LUTS = 8.0
_TAP_LUTS = 1.3
_ROW_LUTS = 7  # For each row that may switch, whatever the word.


@dataclass(frozen=True)
class Part:
    """What a core may use of an FPGA. With `units`, the front end folds its vectors onto that many."""

    multipliers: int
    multiplier_bits: int
    luts: int
    brams: int
    bram_bits: int
    units: int | None = None


def _blocks(depth: int, width: int, bram_bits: int) -> int:
    """Of a memory, in the shape of block that needs the fewest."""
    depths = {bits: 1 << (bram_bits // bits).bit_length() - 1 for bits in _BRAM_WIDTHS[bram_bits]}
    return min(math.ceil(width / bits) * math.ceil(depth / rows) for bits, rows in depths.items())


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A program on its lanes, with the schedule and the cost of its front end if it has one."""

    timing: Timing
    front_end: Schedule | None
    front_cost: Cost
    part: Part

    @property
    def _brams(self) -> int:
        timing = self.timing
        program = timing.program

        def blocks(depth: int) -> int:
            return _blocks(depth, program.format.width, self.part.bram_bits)

        own = timing.layout.lanes * blocks(timing.folds * fold_words(timing))
        factors = timing.scored_lanes * blocks(timing.pivot_folds << column_bits(timing))
        state = blocks(SLOTS * timing.folds) if timing.layout.lanes == 1 else 0
        powers, rows = program.root.coefficients.shape
        return int(own + factors + state + powers * blocks(rows) * (rows > _LUT_TABLE_ROWS))

    @property
    def cost(self) -> Cost:
        """An estimate for an ECP5, without the bridge."""
        timing = self.timing
        program = timing.program
        state = _STATE_LUTS * math.ceil(SLOTS * timing.folds / _LUT_MEMORY_ROWS) * (timing.layout.lanes > 1)
        lane = _LANE_LUTS + state + (0 if timing.layout.shared_blocks else _LIMB_LUTS * timing.limbs**2)
        taps = sum(int((taps.signals != CONSTANT).sum()) for taps in (program.features, program.entries))
        taps += 2 * sum(int((taps.signals != CONSTANT).sum()) for taps in (program.lower, program.upper))
        per_bit = _SCALAR_LUTS + lane * timing.layout.lanes + _SCORER_LUTS * timing.scored_lanes + _TAP_LUTS * taps
        luts = _FIXED_LUTS + per_bit * program.format.width + _ROW_LUTS * program.pivotable
        return Cost(timing.multipliers, round(luts) + self.front_cost.luts, self._brams + self.front_cost.brams)

    @property
    def fullness(self) -> float:
        """Over 1 if the part is too small."""
        cost = self.cost
        return max(cost.luts / (FULLEST * self.part.luts), cost.brams / self.part.brams)


def _front_ends(program: PivotProgram, part: Part) -> list[Schedule | None]:
    """The front end on several numbers of multipliers. More are not always quicker, since its rows are few."""
    if program.front_end is None:
        return [None]
    most = max(part.multipliers // _FRONT_END_SHARE, 1)
    budget = Budget(most, part.multiplier_bits, part.units)
    if not front_schedule(program.front_end, budget).multipliers:  # The budget then only counts its units.
        counts = {1, program.rows, max(most, program.rows)}
    else:
        counts = {math.ceil(share * most) for share in _FRONT_END_TRIALS}
    return [front_schedule(program.front_end, replace(budget, multipliers=count)) for count in sorted(counts)]


def _arrangements(program: PivotProgram, part: Part, front_end: Schedule | None) -> list[Arrangement]:
    """One for each number of lanes that the DSP blocks allow, or else one lane on shared blocks."""
    plain = Layout(
        lanes=1,
        multiplier_bits=part.multiplier_bits,
        front_multipliers=front_end.multipliers if front_end else 0,
        front_cycles=front_end.cycles(1) if front_end else 0,
    )
    blocks = part.multipliers - plain.front_multipliers
    most = min(blocks // limb_count(program.format.width, part.multiplier_bits) ** 2 - 1, program.rows)
    layouts = [replace(plain, lanes=lanes) for lanes in range(1, most + 1)]
    if not layouts and blocks > 0:
        layouts = [replace(plain, shared_blocks=min(blocks, 2))]
    front_cost = estimate(front_end) if front_end else Cost(0, 0)
    return [Arrangement(Timing(program, layout), front_end, front_cost, part) for layout in layouts]


def arrange(program: PivotProgram, part: Part, work: Work) -> Arrangement:
    """The lanes that fit, and best trade cycles against LUTs. `work` is that of the cases to be fast on.

    If none fits, it is the smallest.
    """
    choices = [found for front_end in _front_ends(program, part) for found in _arrangements(program, part, front_end)]
    if not choices:
        raise OptigateError("this active-set core needs two multipliers, one of them for its front end")
    fitting = [choice for choice in choices if choice.fullness <= 1]
    if not fitting:
        return min(choices, key=lambda choice: choice.fullness)
    work = work.distinct()
    return min(fitting, key=lambda choice: choice.timing.costs().of(work).max() * choice.cost.luts**_AREA_PRICE)
