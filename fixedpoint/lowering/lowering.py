"""From a step and its formats to the integer program."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from optigate.fixedpoint.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.analysis.usage import bare, digits
from optigate.fixedpoint.format import WIDEST, Format
from optigate.fixedpoint.program import ONE, Choose, Port, Program, Project, Residual, State, Sum
from optigate.reference.graph.algebra import as_linear, constant
from optigate.reference.graph.nodes import Apply, Linear, Named, Node, Product, Select, Source
from optigate.reference.simulate.step import Phase
from optigate.reference.support.arrays import Floats, Ints

from . import function_units
from .builder import Builder, Place, Terms, Value

_THRESHOLD_BITS = 10  # At most, for the design's own threshold.
_THRESHOLD_ROOM = 6  # Bits above that, for a looser one at run time.
_BIAS_BITS = 2  # A bias is kept this far below the last place of its sum.


class Lowering:
    """`program` is the result, and `formats` gives the format that each stored node ended up with.

    `rounding_error` bounds what a linear node adds to each entry by rounding, coefficients and narrowed operands.
    """

    def __init__(self, analysis: Analysis, precision: Precision, threshold: float) -> None:
        analysis.check_pins(precision.pins)
        self.analysis, self._usage, self._precision = analysis, analysis.usage, precision
        self._builder = Builder(precision.rounding, precision.overflow == "wrap")
        self.formats = analysis.formats(precision)
        self.weights: dict[Node, Format] = {}
        self.rounding_error: dict[Node, Floats] = {}
        self._values: dict[Node, Value] = {}
        self._narrowed: dict[tuple[Node, int], Value] = {}
        self._loud: set[Node] = set()
        for node in analysis.names:
            self._values[node] = self._lower(node, Place(analysis.names[node], self._usage.phases[node]))
            self.formats.setdefault(node, self._builder.format(self._values[node]))
        self.program = self._finish(threshold)

    def _value(self, node: Node, word: int | None = None) -> Value:
        """The slots of `node`. With `word`, a state or input that is wider is first rounded to that."""
        if isinstance(node, Named):
            return self._value(bare(node), word)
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
            integer = (
                min(integer, scarce.integer) if self.analysis.ranges[node].magnitude > 1e-9 * 2.0**integer else integer
            )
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
        value = self._choice(node, place)
        return builder.fit(place.part("fit"), value, self.formats[node]) if node in self.formats else value

    def _linear(self, node: Linear, place: Place) -> Value:
        form, word, cheap = self.formats[node], self._precision.word_in(place.phase), self._usage.cheap[node]
        real, parts, blocks = np.isfinite(node.bias)[node.rows], [], []
        rounding_error = self.rounding_error[node] = np.full(
            node.size, form.resolution * (0.63 if self._precision.rounding in ("nearest", "even") else 1.13)
        )
        for position, operand in enumerate(node.operands):
            mine = np.flatnonzero((node.owners == position) & real)
            rows, columns, weights = (
                node.rows[mine],
                node.columns[mine] - node.offsets[position],
                node.weights[mine],
            )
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
        return self._builder.sum(place, node.size, parts, form)

    def _choice(self, node: Node, place: Place) -> Value:
        """A projection or a selection, exact in the finest binary point of its operands or its own."""
        builder, selects = self._builder, isinstance(node, Select)
        sides = [bare(operand) for operand in node.operands[selects:]]
        live = {side: self._value(side) for side in sides if side.roles}
        if node in self.formats:
            fraction = self.formats[node].fraction
        else:
            fraction = max(value.fraction for side, value in live.items() if selects or side == sides[0])
        for side, value in live.items():
            phase = self._usage.phases[side] if self._usage.phases[side] == Phase.SETUP else place.phase
            live[side] = builder.coarsen(Place(f"{place.name}.in{sides.index(side)}", phase), value, fraction)
        values = [live.get(side) or self._constant(as_linear(side).bias, fraction) for side in sides]
        shifts = [fraction - value.fraction for value in values]
        low, high = (
            [end[v.slots].astype(object) << s for v, s in zip(values, shifts, strict=True)]
            for end in (builder.low, builder.high)
        )
        if selects:
            operands = [self._value(node.operands[0]), *values]
            return Value(
                builder.emit(Choose, place, operands, np.minimum(*low), np.maximum(*high), shifts=(0, *shifts)),
                fraction,
            )
        for position, far in ((1, low[0].min()), (2, high[0].max())):
            side, slots = sides[position], values[position].slots
            if side in self._usage.bounds and side in self.formats:
                end = (self.formats[side].least, self.formats[side].most)[position - 1] * 2.0 ** (
                    fraction - self.formats[side].fraction
                )
                if (end - far) * (1 if position == 1 else -1) > 2.0 ** max(shifts[position], 1):
                    self._loud.add(side)
            absent = np.isinf(as_linear(side).bias)
            code = int(
                np.clip(
                    far >> shifts[position] if position == 1 else -(-far >> shifts[position]),
                    -(2**61),
                    2**61 - 1,
                )
            )
            slots = np.where(absent, builder.constant(np.array([code]), 0).slots, slots)
            values[position] = Value(slots, values[position].fraction)
            low[position], high[position] = (
                end[slots].astype(object) << shifts[position] for end in (builder.low, builder.high)
            )
        least, most = (
            np.minimum(np.maximum(low[0], low[1]), low[2]),
            np.maximum(np.minimum(high[0], high[2]), high[1]),
        )
        return Value(builder.emit(Project, place, values, least, most, shifts=tuple(shifts)), fraction)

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
        """An input may have saturated if it is at an end of its format, unless it only sets bounds.

        A nonlinear step's stop test is only known to be safe within the declared range, so that is checked too.
        """
        form, analysis = self.formats[source], self.analysis
        exact = source in analysis.lenient and not isinstance(self._precision.pins.get(analysis.names[source]), Format)
        accepts = np.repeat([[form.least + (form.signed and not exact)], [form.most - (not exact)]], source.size, 1)
        if source in analysis.declared and analysis.nonlinear:
            low, high = (form.quantise(end) for end in analysis.declared[source])
            accepts = np.array([np.maximum(accepts[0], low), np.minimum(accepts[1], high)])
        return Port(name=source.name, format=form, slots=self._values[source].slots, accepts=accepts)

    def _finish(self, threshold: float) -> Program:
        step, names, builder = self.analysis.step, self.analysis.names, self._builder
        states = []
        for register in step.registers:
            name, form = names[register.state], self.formats[register.state]
            start = self._into(register.start, form, Place(f"{name}.start", Phase.SETUP))
            update = self._into(register.update, form, Place(f"{name}.next", Phase.UPDATE))
            states.append(
                State(
                    name=name,
                    format=form,
                    slots=self._values[register.state].slots,
                    start=start,
                    update=update,
                )
            )
        if (known := constant(step.answer)) is not None:
            answer = self._constant(known, Format.holding(float(np.abs(known).max()) or 1.0, 32).fraction)
        else:
            answer = self._value(step.answer)
        residuals = [self._value(node) for node in step.residuals]
        # A threshold under a residual's last place would take a stall for convergence; it rounds to zero.
        fraction = min([_THRESHOLD_BITS - math.frexp(threshold or 1e-3)[1], *(r.fraction for r in residuals)])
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
            answer=Port(name="answer", format=builder.format(answer), slots=answer.slots),
            slack=slack,
            pivots=pivots,
            threshold=Format(width - fraction, fraction, signed=False),
        )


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
