"""Which nodes make the error, and how few bits each can do with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.analysis.usage import bare
from optigate.fixedpoint.flows.lowering.lowering import LoweredStep, lower
from optigate.graph.nodes import Source
from optigate.support.errors import OptigateError

from .wordlength import DSP_BITS, Target

_EXACT = Precision(word=40, guard=12, setup_word=48)
_STRIDES = (8, 4, 2, 1)  # Bits taken from a node at a time.
_MOST_TRIES = 1200  # Each costs an emulation and a schedule.


def widths(lowering: LoweredStep, precision: Precision) -> dict[str, int]:
    """Everything that can be pinned, with its present width; the largest vectors come first."""
    analysis = lowering.analysis
    found = []
    chosen = analysis.formats(precision)
    for node, name in analysis.names.items():
        if node in chosen and node != bare(analysis.step.slack):
            found.append((node.size, name, chosen[node].width))
        if node in lowering.weights:
            found.append((node.size + 1, f"{name}.weights", lowering.weights[node].width))
        if (
            isinstance(node, Source)
            and (words := analysis.multiplied(node, precision))
            and chosen[node].width > min(words)
        ):
            pin = precision.pins.get(f"{name}.word", min(words))
            found.append((node.size, f"{name}.word", pin if isinstance(pin, int) else pin.width))
    return {name: width for _, name, width in sorted(found, key=lambda entry: -entry[0])}


def error_budget(
    analysis: Analysis, precision: Precision, deviation: Callable[[Precision], float]
) -> list[tuple[str, float]]:
    """The deviation from float64 with one node at its width and all others nearly exact, largest first."""
    exact = replace(_EXACT, rounding=precision.rounding, headroom=precision.headroom)
    parts = []
    for name, width in widths(lower(analysis, precision, 0.0), precision).items():
        try:
            parts.append((name, deviation(replace(exact, pins={name: width}))))
        except OptigateError:
            continue
    return sorted(parts, key=lambda part: -part[1])


def narrow(
    start: Precision,
    target: Target,
    area: Callable[[Precision], int],
) -> Precision:
    """Take bits from each node in turn while the target is met and the area does not grow.

    Widths just past a multiplier's are first tried at the multiplier's, where a whole pass is saved.
    """
    best = start
    least = area(start)
    tries = 0
    present = widths(lower(target.analysis, start, 0.0), start)
    stuck: dict[str, int] = {}

    def attempt(name: str, width: int) -> bool:
        nonlocal best, least, tries
        if width < 2 or width <= stuck.get(name, 0) or tries >= _MOST_TRIES:
            return False
        tries += 1
        candidate = replace(best, pins={**best.pins, name: width})
        try:
            if target.attempt(candidate).steps is not None and (size := area(candidate)) <= least:
                best = candidate
                least = size
                present[name] = width
                return True
        except OptigateError:
            pass
        stuck[name] = width
        return False

    for name in [name for name, width in present.items() if width > DSP_BITS]:
        attempt(name, DSP_BITS)
    for stride in _STRIDES:
        while sum(attempt(name, present[name] - stride) for name in present):
            pass
    return best
