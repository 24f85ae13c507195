"""From the parameters to a tableau's words: the input ports, the taps, and the front end.

A word that is one input times a power of two is a wire. All others come from the front end, which is an ordinary
step graph that runs once.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.lowering.feed_forward import lower_feed_forward
from optigate.fixedpoint.flows.program import Port, Program
from optigate.fixedpoint.format import Format
from optigate.graph.algebra import as_linear, concatenate, lift
from optigate.graph.nodes import Node, Source, evaluate, ordered
from optigate.problem.model import Cases
from optigate.reference.active_set.affine import varies
from optigate.reference.active_set.program import is_wire
from optigate.reference.flows.simulate.step import Step
from optigate.support.arrays import Floats, Ints

from .program import CONSTANT, Taps
from .pruning import pruned

WIDEST_INPUT = 56
_FRONT_END_BITS = 4  # What the front end's inputs and operands have beyond a word, for its own round-off.
_FRONT_END_GUARD = 4
_FRONT_END_HEADROOM = 4.0
_TAP_SHIFT = 3  # Bits either way. The front end's results share one format, which grows by as many.


@dataclass(frozen=True)
class InputRange:
    """The magnitude that a port must take. With `saturates`, anything larger is a bound that means "none"."""

    reach: float
    saturates: bool = False


@dataclass(frozen=True, eq=False)
class Wiring:
    inputs: tuple[Port, ...]
    front_end: Program | None
    taps: list[Taps]


def _input_formats(
    parameters: Sequence[Source], ranges: Mapping[str, InputRange], wires: Node, computed: Sequence[Node], word: Format
) -> dict[Source, Format]:
    """Each port has one bit more than its range, and resolves the last place of every word that is wired to it."""
    inner = as_linear(wires)
    feeding = set(ordered(computed))
    formats = {}
    for source in parameters:
        integer = Format.holding(ranges[source.name].reach, word.width).integer + 1
        fraction = word.width + _FRONT_END_BITS - integer if source in feeding else 2 - integer
        if source in inner.operands:
            fraction = max(fraction, word.fraction + round(math.log2(np.abs(inner.block(source).data).max())))
        formats[source] = Format(integer, min(fraction, WIDEST_INPUT - integer))
    return formats


def _ports(formats: Mapping[Source, Format], ranges: Mapping[str, InputRange]) -> tuple[Port, ...]:
    """An input outside the inner half of its format may have saturated on its way in, so it is an overflow."""
    ports = []
    first = 0
    for source, form in formats.items():
        spare = 0 if ranges[source.name].saturates else 1
        accepts = np.repeat([[form.least >> spare], [form.most >> spare]], source.size, axis=1)
        ports.append(Port(name=source.name, format=form, slots=first + np.arange(source.size), accepts=accepts))
        first += source.size
    return tuple(ports)


def _tap_factors(words: Node) -> Floats:
    """For each computed word, a signed power of two that its tap can apply for nothing.

    Without it the words' weights are alike, so that the front end sums all their products on the same multipliers.
    """
    inner = as_linear(words)
    leading = np.ones(words.size)
    by_size = np.argsort(np.abs(inner.weights), kind="stable")
    leading[inner.rows[by_size]] = inner.weights[by_size]
    exponents = np.rint(np.log2(np.abs(leading)))
    middle = np.floor(np.median(exponents)) if words.size else 0.0
    return np.asarray(np.sign(leading) * np.exp2(np.clip(exponents - middle, -_TAP_SHIFT, _TAP_SHIFT)))


def _front_end(results: Node, slack: Node, formats: Mapping[Source, Format], cases: Cases, word: Format) -> Program:
    """The program whose answer is `results`, with at least the bits of `word`."""
    results, slack = pruned([results if results.size else lift(0.0), slack])
    step = Step(inputs=tuple(formats), registers=(), residuals=(), answer=results, slack=slack)
    largest = _FRONT_END_HEADROOM * float(np.abs(evaluate(results, {s: cases[s.name] for s in formats})).max())
    integer = max(Format.holding(largest, word.width).integer, word.integer)
    answer = Format(integer, min(word.fraction, WIDEST_INPUT - integer))
    width = min(word.width + _FRONT_END_BITS, WIDEST_INPUT - _FRONT_END_GUARD)
    precision = Precision(word=width, guard=_FRONT_END_GUARD, setup_word=width, headroom=_FRONT_END_HEADROOM)
    program = lower_feed_forward(step, cases, precision, {s.name: form for s, form in formats.items()}, answer).program
    anything = (np.repeat([[p.format.least], [p.format.most]], len(p.slots), axis=1) for p in program.inputs)
    return replace(program, inputs=tuple(replace(p, accepts=a) for p, a in zip(program.inputs, anything, strict=True)))


def _taps(
    words: Node, computed: Ints, factors: Floats, ports: Sequence[Port], front_end: Program | None, word: Format
) -> Taps:
    inner = as_linear(words)
    signals = np.full(words.size, CONSTANT)
    drops = np.zeros(words.size, dtype=np.int64)
    negated = np.zeros(words.size, dtype=np.int64)
    by_name = {port.name: port for port in ports}
    for term in np.flatnonzero(~np.isin(inner.rows, computed) & np.isfinite(inner.bias)[inner.rows]):
        row = inner.rows[term]
        source = inner.operands[inner.owners[term]]
        port = by_name[source.name]
        signals[row] = port.slots[inner.columns[term] - inner.offsets[inner.owners[term]]]
        drops[row] = port.format.fraction - word.fraction - round(math.log2(abs(inner.weights[term])))
        negated[row] = inner.weights[term] < 0
    if front_end is not None:
        signals[computed] = sum(len(port.slots) for port in ports) + np.arange(len(computed))
        drops[computed] = front_end.answer.format.fraction - word.fraction - np.log2(np.abs(factors)).astype(np.int64)
        negated[computed] = factors < 0
    return Taps(signals=signals, drops=drops, negated=negated, constants=word.quantise(inner.bias))


def wire_up(
    groups: Sequence[Node],
    slack: Node,
    parameters: Sequence[Source],
    ranges: Mapping[str, InputRange],
    cases: Cases,
    word: Format,
) -> Wiring:
    """The taps of each of `groups`, with the ports and the front end that they read."""
    words = concatenate(groups)
    wired = is_wire(words)
    computed = np.flatnonzero(~wired)
    wires = words[wired & varies(words) & np.isfinite(as_linear(words).bias)]
    formats = _input_formats(parameters, ranges, wires, [words[computed], slack], word)
    ports = _ports(formats, ranges)
    factors = _tap_factors(words[computed])
    front_end = None
    if len(computed) or slack.size:
        finest = Format(word.integer, word.fraction + int(np.log2(np.abs(factors).max(initial=1.0))))
        front_end = _front_end(words[computed] * (1 / factors), slack, formats, cases, finest)
    taps = _taps(words, computed, factors, ports, front_end, word)
    cuts = np.cumsum([group.size for group in groups])[:-1]
    fields = (np.split(field, cuts) for field in (taps.signals, taps.drops, taps.negated, taps.constants))
    split = [Taps(signals=s, drops=d, negated=n, constants=c) for s, d, n, c in zip(*fields, strict=True)]
    return Wiring(ports, front_end, split)
