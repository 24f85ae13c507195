"""A format for each node, from its range, its uses and the chosen word length."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from optigate.fixedpoint.flows.tables import WIDEST_RESULT
from optigate.fixedpoint.format import WIDEST, Format
from optigate.graph.algebra import constant
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Apply, Clip, Linear, Node, Product, Select, Source
from optigate.reference.flows.simulate.step import LOOP, Phase, Step
from optigate.support.arrays import Floats, Ints
from optigate.support.errors import located, unknown

from .curves import fuse_curves
from .naming import meanings, node_names
from .ranges import Range, find_ranges
from .usage import Usage, bare

HEADROOM = 1.25  # On an observed range that feeds a multiplier, where each bit counts.
_WIDE_HEADROOM = 2.0  # On any other observed range.
_PROVEN_HEADROOM = 1.001  # Keeps a value that is rounded up inside its proven range.
_INPUT_BITS = 32  # For an input that no multiplier takes.
_WIDEST_NODE = WIDEST - 4  # Leaves room in a slot for the shifts of a projection.
_POLE_MARGIN = 16  # A table goes this many times nearer to a pole than any argument that was seen.
_PROVEN_POLE_MARGIN = 0.9  # Or to this share of a proven distance from it.
_FARTHEST = 2.0**80  # No format reaches beyond this, or below its inverse.
_ROUND_OFF = 1e-9  # A state that stays under this share of the others, or of its own terms, is zero.
_NOISE_BITS = 4  # Round-off is taken to fill this many of an operand's last places.


@dataclass(frozen=True, kw_only=True)
class Precision:
    """`word` is the width of multiplier operands in the loop, and `setup_word` before and after it.

    States and sums carry `guard` more bits. `pins` gives a node its own format, or its own width; the
    name `NODE.weights` pins the width of a node's coefficients, and `STATE.word` that of the copy of a
    state that multipliers take. An observed range is multiplied by
    `headroom`. Below one, the loop's multiplier operands may saturate on the way, though not at the end.
    """

    word: int
    guard: int
    setup_word: int
    rounding: str = "nearest"
    overflow: str = "saturate"
    headroom: float = HEADROOM
    pins: Mapping[str, Format | int] = field(default_factory=dict)

    def word_in(self, phase: Phase) -> int:
        return self.word if phase in LOOP else self.setup_word


class Analysis:
    """What is known about a prepared step before any word length is chosen. Each fact is found when first needed.

    `inputs` has the declared range of each parameter, and `observed` what each node reached in float64.
    `columns` names the variables' entries. The step's answer is the outputs over 2^`exponents`.
    `limits` has the parameters that are only ever limits, with the sign of each entry's loose side.
    """

    def __init__(
        self,
        step: Step,
        inputs: Mapping[Source, Interval],
        observed: Mapping[Node, Interval],
        columns: Sequence[str] = (),
        exponents: Ints | None = None,
        limits: Mapping[Source, Floats] | None = None,
    ) -> None:
        self.limits = limits or {}
        self.declared = inputs
        self._given_step = step
        self._given_observed = observed
        self._columns = columns
        self.exponents = np.arange(0) if exponents is None or not exponents.any() else exponents

    @cached_property
    def _fused(self) -> tuple[Step, Mapping[Node, Interval]]:
        return fuse_curves(self._given_step, self._given_observed)

    @property
    def step(self) -> Step:
        """The step, with its chains of functions fused into tables."""
        return self._fused[0]

    @property
    def observed(self) -> Mapping[Node, Interval]:
        return self._fused[1]

    @cached_property
    def usage(self) -> Usage:
        return Usage(self.step)

    @cached_property
    def ranges(self) -> dict[Node, Range]:
        return find_ranges(self.step, self.declared, self.observed)

    @cached_property
    def names(self) -> dict[Node, str]:
        return node_names(self.usage)

    @cached_property
    def meanings(self) -> dict[Node, str]:
        return meanings(self.usage, self.names, self._columns)

    @cached_property
    def weighted(self) -> list[Linear]:
        """The linear nodes whose coefficients take multipliers."""
        return [node for node in self.names if isinstance(node, Linear) and not self.usage.cheap[node].all()]

    @cached_property
    def lenient(self) -> set[Source]:
        """The limits that may saturate on their loose side without harm."""
        return {source for source in self.step.inputs if source in self.limits and self._only_bounds(source)}

    @cached_property
    def _feeds(self) -> dict[Node, Source]:
        """The state that each update and each start is written to."""
        updates = {bare(register.update): register.state for register in self.step.registers}
        return updates | {bare(register.start): register.state for register in self.step.registers}

    def _only_bounds(self, source: Source) -> bool:
        """Whether an input only sets bounds, one each, so that a huge value may saturate and mean `no bound`."""
        users = [use.consumer for use in self.usage.uses[source] if use.consumer != bare(self.step.slack)]
        return bool(users) and all(
            isinstance(user, Linear)
            and user in self.usage.bounds
            and source in user.operands
            and np.diff(user.block(source).indptr).max() == 1
            for user in users
        )

    @cached_property
    def pinnable(self) -> list[str]:
        known = [*self.names.values(), *(f"{self.names[node]}.weights" for node in self.weighted)]
        return known + [f"{name}.word" for node, name in self.names.items() if isinstance(node, Source)]

    def check_pins(self, pins: Mapping[str, Format | int]) -> None:
        for name in pins:
            if name not in self.pinnable:
                with located("formats"):
                    raise unknown("node", name, self.pinnable)

    def multiplied(self, node: Node, precision: Precision) -> list[int]:
        """The operand widths of the multipliers that take `node`."""
        return [precision.word_in(self.usage.phases[use.consumer]) for use in self.usage.uses[node] if use.multiplied]

    def width(self, node: Node, precision: Precision) -> int:
        words, uses = self.multiplied(node, precision), self.usage.uses[node]
        wide = min(precision.word + precision.guard, _WIDEST_NODE)
        if isinstance(node, Source):
            if node.role == "state":
                return wide
            return max(words) if words and len(words) == len(uses) else max(_INPUT_BITS, wide, *words)
        if words:
            return min(*words, wide if self.usage.phases[node] in LOOP else WIDEST)
        looping = any(self.usage.phases[n] in LOOP for n in (node, *(use.consumer for use in uses)))
        if isinstance(node, Apply):
            return precision.word_in(self.usage.phases[node])
        return wide if looping or not uses else max(wide, precision.setup_word)

    def reach(self, node: Node, precision: Precision, *, scarce: bool = False) -> float:
        """The magnitude that the format of `node` must hold."""
        found = self.ranges[node]
        if found.proven:
            return found.magnitude * _PROVEN_HEADROOM or 1.0
        scarce |= bool(self.multiplied(node, precision)) and not isinstance(node, Source)
        if scarce and self.usage.phases[node] in LOOP:
            return found.magnitude * precision.headroom
        return found.magnitude * max(precision.headroom, HEADROOM if scarce else _WIDE_HEADROOM)

    def formats(self, precision: Precision) -> dict[Node, Format]:
        """Projections and choices that are left out are exact, in their operands' binary point."""
        sizer = _Sizer(self, precision)
        for node in self.names:
            sizer.own(node)
        for node, state in self._feeds.items():
            follows = node in sizer.formats and sizer.free(node) and not isinstance(node, Source | Apply)
            if follows and not self.multiplied(node, precision):
                sizer.formats[node] = sizer.formats[state]
        for residual in map(bare, self.step.residuals):
            sizer.widen(residual)
        for node in reversed(self.names):
            if isinstance(node, Clip | Select):
                sizer.align(node, node in self._feeds)
        for node in self.usage.bounds:
            sizer.bound(node)
        for node in self.lenient:
            sizer.cap(node)
        return sizer.formats

    def domain(self, node: Apply) -> tuple[float, float]:
        """Where a function's table must be right. One with a pole is not tabulated far below what was seen."""
        seen: Range = self.ranges[node.operands[0]]
        if node.function.name != "log" and not node.function.exponent < 0:
            return -np.inf, np.inf
        margin = _PROVEN_POLE_MARGIN if seen.proven else 1 / _POLE_MARGIN
        lows, highs = self.observed[node.operands[0]]
        if (low := float(lows.min())) > 0:
            return (seen.low * margin if seen.low > 0 else low / _POLE_MARGIN), np.inf
        if (high := float(highs.max())) < 0:
            return -np.inf, (seen.high * margin if seen.high < 0 else high / _POLE_MARGIN)
        return -np.inf, np.inf


class _Sizer:
    """Gives each node a format of its own, and then adjusts those whose neighbours ask for another."""

    def __init__(self, analysis: Analysis, precision: Precision) -> None:
        self.analysis = analysis
        self.usage = analysis.usage
        self.precision = precision
        self.formats: dict[Node, Format] = {}
        self._reaches: dict[Node, float] = {}
        self._noises: dict[Node, float] = {}
        states = [analysis.reach(register.state, precision) for register in analysis.step.registers]
        largest = max(states, default=0.0)
        terms = max((self._largest_term(register.update) for register in analysis.step.registers), default=0.0)
        self._idle = (largest if largest > _ROUND_OFF * terms else terms) or 1.0  # The range of a state at rest.

    def _largest_term(self, update: Node) -> float:
        """The largest term that was seen in the sum that updates a state."""
        total = bare(update)
        if isinstance(total, Clip):
            total = bare(total.operands[0])
        if not isinstance(total, Linear):
            return 0.0
        terms = [
            np.abs(total.weights[total.owners == position]).max() * np.abs(self.analysis.observed[operand]).max()
            for position, operand in enumerate(total.operands)
        ]
        return float(max(terms, default=0.0))

    def free(self, node: Node) -> bool:
        return self.analysis.names[node] not in self.precision.pins

    def own(self, node: Node) -> None:
        pin = self.precision.pins.get(self.analysis.names[node])
        width = pin if isinstance(pin, int) else self.analysis.width(node, self.precision)
        reach = self.analysis.reach(node, self.precision)
        floor = self._noise(node)
        self._reaches[node] = reach = min(max(reach, floor) or self._idle, _FARTHEST)
        width = min(width, WIDEST_RESULT) if isinstance(node, Apply) else width
        self.formats[node] = pin if isinstance(pin, Format) else Format.holding(max(reach, 1 / _FARTHEST), width)

    def _noise(self, node: Node) -> float:
        """Room for round-off: in a sum whose terms cancel in every float64 run, and in what is computed from one."""
        if isinstance(node, Source):
            tiny = self.analysis.reach(node, self.precision) < _ROUND_OFF * self._idle
            return self._idle if tiny and node.role == "state" else 0.0
        carried = [self._only_noise(operand) for operand in node.operands]
        reaches = [self._reaches.get(self.usage.origin(o), self.analysis.ranges[o].magnitude) for o in node.operands]
        match node:
            case Linear():
                last_places = 2.0 ** (_NOISE_BITS - self.precision.word)
                weights = [float(np.abs(node.weights[node.owners == i]).max()) for i in range(len(reaches))]
                noise = sum(w * max(r * last_places, c) for w, r, c in zip(weights, reaches, carried, strict=True))
            case Product():
                noise = max(carried[0] * reaches[1], carried[1] * reaches[0])
            case Apply() if carried[0]:
                noise = float(np.abs(node.function.interval(np.full(1, -carried[0]), np.full(1, carried[0]))).max())
            case Select():
                noise = max(carried[1:])
            case Clip():
                noise = max(carried)
            case _:
                noise = carried[0]
        return noise if noise < np.inf else 0.0

    def _only_noise(self, node: Node) -> float:
        """The round-off of a computed node, if that is more than float64 ever saw in it."""
        if node not in self._noises:
            noise = self._noise(node) if node.operands else 0.0
            self._noises[node] = noise if noise > self.analysis.ranges[node].magnitude else 0.0
        return self._noises[node]

    def widen(self, node: Node) -> None:
        """The difference of two states is exact in one more bit, and then needs no limiter."""
        forms = {self.formats.get(operand) for operand in node.operands}
        if (
            isinstance(node, Linear)
            and len(forms) == 1
            and (form := forms.pop())
            and node in self.formats
            and self.free(node)
        ):
            self.formats[node] = Format(form.integer + 1, form.fraction)

    def _private(self, node: Node) -> bool:
        return (
            node in self.formats
            and self.free(node)
            and len(self.usage.uses[node]) == 1
            and (isinstance(node, Linear) and node not in self.usage.roots)
        )

    def align(self, node: Node, feeds_state: bool) -> None:
        """Give a projection's operands its binary point, so that it needs no rounding stage of its own."""
        values = [bare(operand) for operand in (node.operands[:1] if isinstance(node, Clip) else node.operands[1:])]
        for value in filter(self._private, values):
            integer, fraction = self.formats[value].integer, self.formats[node].fraction
            if 2 <= integer + fraction <= _WIDEST_NODE:
                self.formats[value] = Format(integer, fraction)
        needed = feeds_state or self.analysis.multiplied(node, self.precision) or not self.free(node)
        if not needed and any(self.usage.origin(value) in self.formats for value in values):
            del self.formats[node]

    def bound(self, node: Node) -> None:
        """A bound needs only the range of what it limits. Past that it saturates, to no effect."""
        clips = [use.consumer for use in self.usage.uses[node]]
        limited = [self._format_of(bare(clip.operands[0])) for clip in clips]
        known = [form for form in limited if form]
        pin = self.precision.pins.get(self.analysis.names[node])
        if len(known) == len(limited) and not isinstance(pin, Format):
            reach = max(self.analysis.reach(clip, self.precision) for clip in clips)
            integer = max(
                Format.holding(reach or 1e-30, 8).integer,
                *(form.integer + (not form.signed) for form in known),
            )
            fraction = max(self.formats.get(clip, form).fraction for clip, form in zip(clips, known, strict=True))
            fraction = fraction if pin is None else pin - integer
            self.formats[node] = Format(integer, int(np.clip(fraction, 2 - integer, _WIDEST_NODE - integer)))

    def _format_of(self, node: Node) -> Format | None:
        if (known := constant(node)) is not None:
            return Format.holding(float(np.abs(known).max()) or 1e-30, 2)
        return self.formats.get(node)

    def cap(self, source: Node) -> None:
        """Keep a huge `no bound` value from taking an input's precision."""
        needed = 0.0
        for user in (use.consumer for use in self.usage.uses[source]):
            if isinstance(user, Linear) and user in self.usage.bounds:
                others = [o for o in user.operands if o != source]
                rest = sum(
                    abs(user.block(o)).sum(axis=1).max() * 2 * self.analysis.reach(o, self.precision) for o in others
                )
                rest += np.abs(user.bias[user.rows]).max() + 2.0 ** self.formats[user].integer
                needed = max(needed, 2 * rest / np.abs(user.block(source).data).min())
        if not isinstance(self.precision.pins.get(self.analysis.names[source]), Format):
            reach = float(np.clip(self._reaches[source], needed, needed * 64))
            self.formats[source] = Format.holding(reach, self.formats[source].width)
