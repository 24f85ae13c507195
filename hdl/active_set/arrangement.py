"""Chooses the lanes of an active-set core for a part, and estimates what they take."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from optigate.fixedpoint.active_set.emulator import Work
from optigate.fixedpoint.active_set.program import CONSTANT, PivotProgram
from optigate.hdl.estimate import Cost, estimate
from optigate.hdl.schedule.products import Budget
from optigate.hdl.schedule.schedule import Schedule
from optigate.reference.support.errors import OptigateError

from .inputs import front_schedule
from .instructions import SLOTS
from .layout import Layout, Timing, limb_count

_WORTH_LANES = 1.2  # More lanes must save this factor in cycles, since a larger core routes at a lower clock.
_FRONT_END_SHARE = 4  # The front end may take one in this many DSP blocks.
_FULLEST = 0.8  # Of a part's LUTs. The bridge needs some, and the router room.
_LUT_MEMORY_ROWS = 16

# LUTs for each bit of a word, fitted to Yosys's counts for an ECP5.
_FIXED_LUTS = 700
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
    units: int | None = None


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A program on its lanes, with the schedule of its front end if it has one."""

    timing: Timing
    front_end: Schedule | None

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
        return Cost(timing.multipliers, round(luts) + (estimate(self.front_end).luts if self.front_end else 0))

    def fits(self, part: Part) -> bool:
        return self.cost.luts <= _FULLEST * part.luts


def _front_end(program: PivotProgram, part: Part) -> Schedule | None:
    if program.front_end is None:
        return None
    budget = Budget(max(part.multipliers // _FRONT_END_SHARE, 1), part.multiplier_bits, part.units)
    schedule = front_schedule(program.front_end, budget)
    if schedule.multipliers:
        return schedule
    return front_schedule(program.front_end, replace(budget, multipliers=program.rows))  # Only its units count then.


def arrange(program: PivotProgram, part: Part, work: Work) -> Arrangement:
    """The fewest lanes that are nearly as fast as the most that fit. `work` is that of the cases to be fast on."""
    front_end = _front_end(program, part)
    plain = Layout(
        lanes=1,
        multiplier_bits=part.multiplier_bits,
        front_multipliers=front_end.multipliers if front_end else 0,
        front_cycles=front_end.cycles(1) if front_end else 0,
    )
    blocks = part.multipliers - plain.front_multipliers
    if blocks < 1:
        raise OptigateError("this active-set core needs two multipliers, one of them for its front end")
    most = min(blocks // limb_count(program.format.width, part.multiplier_bits) ** 2 - 1, program.rows)
    if most < 1:
        return Arrangement(Timing(program, replace(plain, shared_blocks=min(blocks, 2))), front_end)
    choices = [Arrangement(Timing(program, replace(plain, lanes=lanes)), front_end) for lanes in range(1, most + 1)]
    choices = [choice for choice in choices if choice.fits(part)] or choices[:1]
    cycles = np.array([choice.timing.costs().of(work).max() for choice in choices])
    return choices[int(np.argmax(cycles <= _WORTH_LANES * cycles.min()))]
