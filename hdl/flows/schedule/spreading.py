"""Which wide products get a lane for each limb.

Limbs that share a lane take a cycle each. Side by side they take more DSP blocks and adders, which pays only on the
longest chain of a small step, such as the scalars around a division.
"""

from __future__ import annotations

from collections.abc import Callable

from optigate.reference.flows.simulate.step import LOOP

from .mapping import Mapping
from .sums import Spread, Spreads
from .tasks import Products

_MOST_WIDE_SUMS = 16  # Each takes a few trial schedules.
_PAYS = 0.9  # More multipliers route slower, so they must cut a step's cycles to this share.


def _wide_sums(mapping: Mapping) -> list[str]:
    """The sums in the loop whose limbs share lanes. There are none if a product keeps its lanes busy for many beats."""
    looping = [task for task in mapping.tasks if isinstance(task, Products) and task.phase in LOOP]
    if mapping.streamed or any(len(task.beats) > 1 for task in looping):
        return []
    return list(dict.fromkeys(task.name for task in looping if any(task.beats[0].levels)))


def choose_spreads(plain: Mapping, cycles_with: Callable[[Spreads], int]) -> Spreads:
    """Spread every wide sum of the `plain` mapping, and then take back all that saves none of a step's cycles."""
    wide = _wide_sums(plain)
    if not 0 < len(wide) <= _MOST_WIDE_SUMS:
        return {}
    spreads = dict.fromkeys(wide, Spread.BOTH)
    fewest = cycles_with(spreads)
    for name in wide:
        for less in (Spread.FIRST, Spread.NONE):
            if (cycles := cycles_with(spreads | {name: less})) <= fewest:
                spreads[name] = less
                fewest = cycles
    return spreads if fewest <= _PAYS * cycles_with({}) else {}
