"""From a step and its formats to the integer program."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.analysis.usage import bare, digits
from optigate.fixedpoint.flows.program import ONE, Choose, Port, Program, Project, Residual, State, Sum
from optigate.fixedpoint.format import WIDEST, Format
from optigate.graph.algebra import as_linear, constant
from optigate.graph.nodes import Apply, Clip, Feedback, Linear, Named, Node, Product, Select, Source
from optigate.reference.flows.simulate.step import Phase, Register
from optigate.support.arrays import Floats, Ints

from . import function_units
from .builder import Builder, Place, Terms, Value

_THRESHOLD_BITS = 10  # At most, for the design's own threshold.
_THRESHOLD_ROOM = 6  # Bits above that, for a looser one at run time.
_BIAS_BITS = 2  # A bias is kept this far below the last place of its sum.
_CONSTANT_ANSWER_BITS = 32
_USUAL_THRESHOLD = 1e-3  # Sizes the threshold's format where there is no stop test to go by.
_IDLE = 1e-9  # A node that stays under this share of its format is only round-off, and keeps that format's range.
# The error of a sum in last places: its rounding, and the eighth that its bias and dropped terms may add.
_NEAREST_ERROR = 0.63
_TRUNCATION_ERROR = 1.13
_WIDEST_CHOICE = 48  # Leaves room in a slot for the gain of the next choice in a chain.
_FAR_CODE = 2**61  # The largest code that stands in for an absent bound.


@dataclass(frozen=True, eq=False, kw_only=True)
class LoweredStep:
    """A step as an integer `program`, with the `formats` of its stored nodes and the `weights` of its linear ones.

    `rounding_error` bounds what a linear node adds to each entry by rounding, coefficients and narrowed operands.
    """

    analysis: Analysis
    program: Program
    formats: dict[Node, Format]
    weights: dict[Node, Format]
    rounding_error: dict[Node, Floats]


def lower(
    analysis: Analysis, precision: Precision, threshold: float, answer_format: Format | None = None
) -> LoweredStep:
    """The integer program of an analysed step. `threshold` is the stop threshold that its format must hold.

    Without `answer_format`, the answer keeps the format of the node that computes it.
    """
    analysis.check_pins(precision.pins)
    return _Lowerer(analysis, precision).lower(threshold, answer_format)


class _Lowerer:
    def __init__(self, analysis: Analysis, precision: Precision) -> None:
        self.analysis = analysis
        self._usage = analysis.usage
        self._precision = precision
        self._builder = Builder(precision.rounding, precision.overflow == "wrap")
        self.formats = analysis.formats(precision)
        self.weights: dict[Node, Format] = {}
        self.rounding_error: dict[Node, Floats] = {}
        self._values: dict[Node, Value] = {}
        self._narrowed: dict[tuple[Node, int], Value] = {}
        self._loud: set[Node] = set()  # Bounds whose saturation could move what they limit, and so must raise the flag.

    def lower(self, threshold: float, answer_format: Format | None) -> LoweredStep:
        for node, name in self.analysis.names.items():
            self._values[node] = self._lower(node, Place(name, self._usage.phases[node]))
            self.formats.setdefault(node, self._builder.format(self._values[node]))
        return LoweredStep(
            analysis=self.analysis,
            program=self._finish(threshold, answer_format),
            formats=self.formats,
            weights=self.weights,
            rounding_error=self.rounding_error,
        )

    def _value(self, node: Node, word: int | None = None) -> Value:
        """The slots of `node`. With `word`, a state or input that is wider is first rounded to that."""
        if isinstance(node, Named):
            return self._value(bare(node), word)
        if isinstance(node, Feedback):
            return self._values[node]
        if isinstance(node, Linear) and node in self._usage.views:
            whole = self._value(node.operands[0], word)
            return Value(whole.slots[node.columns], whole.fraction - round(math.log2(node.weights[0])))
        value, name = self._values[node], self.analysis.names[node]
        pinned = name in self._precision.pins and not (isinstance(node, Source) and node.role == "state")
        word = word and _width(self._precision.pins.get(f"{name}.word", word))
        if word is None or pinned or self._builder.width(value) <= word:
            return value
        if (node, word) not in self._narrowed:
            scarce = Format.holding(self.analysis.reach(node, self._precision, scarce=True) or 1.0, word)
            integer = self._builder.format(value).integer
            if self.analysis.ranges[node].magnitude > _IDLE * 2.0**integer:
                integer = min(integer, scarce.integer)
            place = Place(f"{name}.word", self._usage.phases[node])
            self._narrowed[node, word] = self._builder.fit(place, value, Format(integer, word - integer))
        return self._narrowed[node, word]

    def _lower(self, node: Node, place: Place) -> Value:
        builder, word = self._builder, self._precision.word_in(place.phase)
        match node:
            case Source():
                return builder.source(node.size, self.formats[node])
            case Linear():
                return self._linear(node, place)
            case Product():
                a, b = (self._value(operand, word) for operand in node.operands)
                return builder.sum(place, node.size, [Terms.of(a, b)], self.formats[node])
            case Apply():
                x, domain = self._value(node.operands[0], word), self.analysis.domain(node)
                return function_units.evaluate(builder, place, node.function, x, self.formats[node], domain)
            case Clip() | Select():
                value = self._choice(node, place)
                form = self.formats.get(node) or self._trimmed(node, value)
                return builder.fit(place.part("fit"), value, form)
        raise TypeError(f"there is no lowering for a {type(node).__name__} node")

    def _trimmed(self, node: Node, value: Value) -> Format:
        """The format of an exact choice. A chain of them gains bits that no value uses, until they are cut here."""
        exact = self._builder.format(value)
        if exact.width <= _WIDEST_CHOICE or not isinstance(node, Select):
            return exact
        needed = Format.holding(self.analysis.reach(node, self._precision) or 1.0, exact.width).integer
        return Format(max(min(exact.integer, needed), 2 - exact.fraction), exact.fraction)

    def _linear(self, node: Linear, place: Place) -> Value:
        form = self.formats[node]
        word = self._precision.word_in(place.phase)
        cheap = self._usage.cheap[node]
        real = np.isfinite(node.bias)[node.rows]
        parts = []
        blocks = []
        last_places = _NEAREST_ERROR if self._precision.rounding in ("nearest", "even") else _TRUNCATION_ERROR
        rounding_error = self.rounding_error[node] = np.full(node.size, form.resolution * last_places)
        own = None
        if node.feedback:
            own = self._values[node.feedback] = self._builder.source(node.size, form)
        for position, operand in enumerate(node.operands):
            mine = np.flatnonzero((node.owners == position) & real)
            rows = node.rows[mine]
            columns = node.columns[mine] - node.offsets[position]
            weights = node.weights[mine]
            if operand in self._usage.fused:
                a, b = (self._value(factor, word) for factor in operand.operands)
                parts += _shifts(rows, a.slots[columns], b.slots[columns], weights, a.fraction + b.fraction)
            elif cheap[mine].all():
                a = self._value(operand)
                parts += _shifts(rows, a.slots[columns], columns * ONE, weights, a.fraction)
            else:
                a = self._value(operand, word)
                if a.fraction < self._value(operand).fraction:
                    rounding_error += np.bincount(rows, np.ldexp(np.abs(weights), -a.fraction), node.size)
                blocks.append((rows, a.slots[columns], np.ldexp(weights, -a.fraction)))
        if blocks:  # All products share one binary point, so that a lane adds them without shifting.
            rows, slots, weights = (np.concatenate(part) for part in zip(*blocks, strict=True))
            width = _width(self._precision.pins.get(f"{place.name}.weights", word))
            coefficients = Format.holding(float(np.abs(weights).max()), width)
            missed = np.abs(coefficients.real(coefficients.quantise(weights)) - weights)
            rounding_error += np.bincount(
                rows, missed * np.maximum(-self._builder.low[slots], self._builder.high[slots]), node.size
            )
            self.weights[node] = Format.holding(float(np.abs(node.weights[~cheap]).max()), coefficients.width)
            parts.append(Terms(rows, slots, slots * ONE, coefficients.quantise(weights), coefficients.fraction))
        parts.append(_bias(np.where(np.isfinite(node.bias), node.bias, 0.0), form.fraction + _BIAS_BITS))
        if node == bare(self.analysis.step.slack) and not self._usage.uses[node]:  # Only its sign matters.
            return self._builder.sum(
                place, node.size, parts, Format(2, 0), rounding="floor", wrap=False, alarms=(False, False)
            )
        if node in self._usage.bounds:
            sides = self._usage.bounds[node]
            return self._builder.sum(place, node.size, parts, form, wrap=False, alarms=(2 in sides, 1 in sides))
        return self._builder.sum(place, node.size, parts, form, into=own)

    def _choice(self, node: Node, place: Place) -> Value:
        """A projection or a selection, exact in the finest binary point of its operands or its own."""
        builder, selects = self._builder, isinstance(node, Select)
        sides = [bare(operand) for operand in node.operands[selects:]]
        live = {side: self._value(side) for side in sides if side.roles}
        if node in self.formats:
            fraction = self.formats[node].fraction
        else:
            fraction = max(value.fraction for side, value in live.items() if selects or side == sides[0])
        rounded_each_step = [
            value.fraction
            for side, value in live.items()
            if value.fraction > fraction and self._usage.phases[side] != Phase.SETUP
        ]
        if selects and len(rounded_each_step) > 1:  # Rounding after the choice gives the same bits with one adder.
            fraction = max(rounded_each_step)
        for side, value in live.items():
            phase = self._usage.phases[side] if self._usage.phases[side] == Phase.SETUP else place.phase
            live[side] = builder.coarsen(Place(f"{place.name}.in{sides.index(side)}", phase), value, fraction)
        values = [live.get(side) or self._constant(as_linear(side).bias, fraction) for side in sides]
        if selects:
            return self._select(place, self._value(node.operands[0]), values, fraction)
        if node == bare(self.analysis.step.answer) and not any(side.roles for side in sides[1:]):
            inside = _rounded_inwards(as_linear(sides[1]).bias, as_linear(sides[2]).bias, fraction)
            values[1:] = [self._constant(bound, fraction) for bound in inside]
        return self._clip(place, sides, values, fraction)

    def _ends(self, value: Value, fraction: int) -> tuple[Any, Any]:
        """The least and greatest code of each entry at the binary point `fraction`, as Python integers."""
        shift = fraction - value.fraction
        builder = self._builder
        return builder.low[value.slots].astype(object) << shift, builder.high[value.slots].astype(object) << shift

    def _select(self, place: Place, test: Value, values: list[Value], fraction: int) -> Value:
        lows, highs = zip(*(self._ends(value, fraction) for value in values), strict=True)
        shifts = (0, *(fraction - value.fraction for value in values))
        slots = self._builder.emit(Choose, place, [test, *values], np.minimum(*lows), np.maximum(*highs), shifts=shifts)
        return Value(slots, fraction)

    def _clip(self, place: Place, sides: list[Node], values: list[Value], fraction: int) -> Value:
        """`sides` and `values` are what is limited, its lower bound and its upper bound."""
        low, high = self._ends(values[0], fraction)
        lower = self._bound(sides[1], values[1], fraction, low.min(), upper=False)
        upper = self._bound(sides[2], values[2], fraction, high.max(), upper=True)
        lower_low, lower_high = self._ends(lower, fraction)
        upper_low, upper_high = self._ends(upper, fraction)
        least = np.minimum(np.maximum(low, lower_low), upper_low)
        most = np.maximum(np.minimum(high, upper_high), lower_high)
        operands = [values[0], lower, upper]
        shifts = tuple(fraction - operand.fraction for operand in operands)
        return Value(self._builder.emit(Project, place, operands, least, most, shifts=shifts), fraction)

    def _bound(self, side: Node, value: Value, fraction: int, far: int, *, upper: bool) -> Value:
        """One side of a clip. Where it is absent it becomes `far`, the end of the range of what it limits."""
        shift = fraction - value.fraction
        if side in self._usage.bounds and side in self.formats:
            form = self.formats[side]
            end = (form.most if upper else form.least) * 2.0 ** (fraction - form.fraction)
            shortfall = far - end if upper else end - far
            if shortfall > 2.0 ** max(shift, 1):
                self._loud.add(side)
        code = -(-far >> shift) if upper else far >> shift
        stand_in = self._builder.constant(np.array([min(max(code, -_FAR_CODE), _FAR_CODE - 1)]), 0)
        return Value(np.where(np.isinf(as_linear(side).bias), stand_in.slots, value.slots), value.fraction)

    def _constant(self, values: Floats, fraction: int) -> Value:
        return self._builder.constant(Format(WIDEST - fraction, fraction).quantise(values), fraction)

    def _into(self, node: Node, form: Format, place: Place) -> Ints:
        if (known := constant(node)) is not None:
            return self._builder.constant(form.quantise(known), form.fraction).slots
        return self._builder.fit(place, self._value(node), form).slots

    def _signs(self, node: Node) -> Ints:
        known = constant(node)
        return self._value(node).slots if known is None else self._constant(np.sign(known), 0).slots

    def _port(self, source: Source) -> Port:
        """An input overflows at an end of its format, since it may have saturated, and outside its declared range,
        where the stop test was never tried. A limit may be as loose as it likes.
        """
        form, analysis = self.formats[source], self.analysis
        pinned = isinstance(self._precision.pins.get(analysis.names[source]), Format)
        harmless = source in analysis.lenient and not pinned
        least, most = np.full(source.size, form.least + form.signed), np.full(source.size, form.most - 1)
        loose = analysis.limits.get(source, np.zeros(source.size))
        if source in analysis.declared and analysis.step.residuals:
            low, high = (form.quantise(end) for end in analysis.declared[source])
            least = np.where(loose < 0, least, np.maximum(least, low))
            most = np.where(loose > 0, most, np.minimum(most, high))
        accepts = np.array([least - (harmless & (loose < 0)), most + (harmless & (loose > 0))])
        return Port(name=source.name, format=form, slots=self._values[source].slots, accepts=accepts)

    def _state(self, register: Register) -> State:
        name = self.analysis.names[register.state]
        form = self.formats[register.state]
        return State(
            name=name,
            format=form,
            slots=self._values[register.state].slots,
            start=self._into(register.start, form, Place(f"{name}.start", Phase.SETUP)),
            update=self._into(register.update, form, Place(f"{name}.next", Phase.UPDATE)),
        )

    def _answer(self, form: Format | None) -> Port:
        node = self.analysis.step.answer
        if form is not None:
            return Port(name="answer", format=form, slots=self._into(node, form, Place("answer.fit", Phase.READOUT)))
        if (known := constant(node)) is not None:
            fraction = Format.holding(float(np.abs(known).max()) or 1.0, _CONSTANT_ANSWER_BITS).fraction
            value = self._constant(known, fraction)
        else:
            value = self._value(node)
        return Port(name="answer", format=self._builder.format(value), slots=value.slots)

    def _finish(self, threshold: float, answer_format: Format | None) -> Program:
        step, names, builder = self.analysis.step, self.analysis.names, self._builder
        states = [self._state(register) for register in step.registers]
        answer = replace(self._answer(answer_format), exponents=self.analysis.exponents)
        residuals = [self._value(node) for node in step.residuals]
        # A threshold under a residual's last place would take a stall for convergence; it rounds to zero.
        fraction = min(
            [_THRESHOLD_BITS - math.frexp(threshold or _USUAL_THRESHOLD)[1], *(r.fraction for r in residuals)]
        )
        width = int(math.ldexp(threshold, fraction)).bit_length() + _THRESHOLD_ROOM
        slack, pivots = self._signs(step.slack), self._signs(step.pivots)
        loud = {names[node] for node in self._loud}
        return Program(
            low=builder.low,
            high=builder.high,
            operations=tuple(
                replace(op, alarms=(True, True)) if isinstance(op, Sum) and op.name in loud else op
                for op in builder.operations
            ),
            inputs=tuple(map(self._port, step.inputs)),
            states=tuple(states),
            residuals=tuple(Residual(slots=r.slots, shift=fraction - r.fraction) for r in residuals),
            answer=answer,
            slack=slack,
            pivots=pivots,
            threshold=Format(width - fraction, fraction, signed=False),
            recovers=bool(residuals),
            gives_up=bool(residuals) and bool(len(slack)),
        )


def _rounded_inwards(lower: Floats, upper: Floats, fraction: int) -> tuple[Floats, Floats]:
    """Bounds as multiples of the last place that lie within them. A pair that holds none stays as it is."""
    low = np.ldexp(np.ceil(np.ldexp(lower, fraction)), -fraction)
    high = np.ldexp(np.floor(np.ldexp(upper, fraction)), -fraction)
    return np.where(low <= high, low, lower), np.where(low <= high, high, upper)


def _width(pin: Format | int) -> int:
    return pin if isinstance(pin, int) else pin.width


def _shifts(rows: Ints, a: Ints, b: Ints, weights: Floats, fraction: int) -> list[Terms]:
    """Terms whose weights are one or two signed powers of two."""
    return [
        Terms(rows, a, b, np.sign(digit).astype(np.int64), fraction + 1 - np.frexp(digit)[1].astype(np.int64))
        for digit in digits(weights)[:2]
    ]


def _bias(bias: Floats, fraction: int) -> Terms:
    """Constant terms, each with no more fractional bits than it needs."""
    fractions = np.minimum(fraction, WIDEST - 2 - np.frexp(bias)[1].astype(np.int64))
    codes = np.rint(np.ldexp(bias, fractions)).astype(np.int64)
    spare = np.where(codes != 0, np.frexp((codes & -codes).astype(np.float64))[1] - 1, 0)
    index = np.arange(len(bias))
    return Terms(index, index * ONE, index * ONE, codes >> spare, fractions - spare)
