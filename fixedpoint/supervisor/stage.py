"""An expression as an integer program that runs once, from the codes of some vectors to those of others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator
from optigate.fixedpoint.flows.lowering.feed_forward import lower_feed_forward
from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import Format
from optigate.fixedpoint.vector import Vector
from optigate.graph.algebra import clip
from optigate.graph.nodes import Node, Source, evaluate, ordered
from optigate.reference.flows.simulate.step import Step
from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Status

_EXTRA_BITS = 3  # Of the program's answer below the last place that is wanted.
_ALLOWED_PLACES = 2  # Of those finer places: the error that a word may leave, which is a quarter of a code.
_FINEST = 44  # Bits of an answer. The sums in front of it need room above and below.
_LONGEST_WORD = 50
_WORD_STRIDE = 3
_GUARD = 4
_HEADROOM = 4.0  # A port takes up to four times its declared range.

Limits = tuple[Ints, Ints]
"""The least and the greatest code of each entry."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The `program` reads vectors by the names of their ports. Its answer has each entry of the `targets` as a share
    of 2^width, raised by half a code, so that the nearest code is the answer's top bits."""

    program: Program
    targets: tuple[Vector, ...]

    @property
    def drops(self) -> Ints:
        """For each entry, the bits of the answer below its code."""
        return self.program.answer.format.fraction - _widths(self.targets)

    @cached_property
    def _emulator(self) -> Emulator:
        return Emulator(self.program)

    def run(self, codes: Mapping[str, Ints], cases: int) -> tuple[Ints, Bools]:
        """The codes of the targets, and the cases that overflowed."""
        runs = self._emulator.run(_read(self.program, codes, cases), 0, 0)
        drops = self.drops
        return runs.codes << np.maximum(-drops, 0) >> np.maximum(drops, 0), runs.status == Status.OVERFLOW


def _widths(vectors: Sequence[Vector]) -> Ints:
    return np.repeat([vector.format.width for vector in vectors], [vector.size for vector in vectors])


def _read(program: Program, codes: Mapping[str, Ints], cases: int) -> Ints:
    return np.hstack([np.zeros((cases, 0), dtype=np.int64), *(codes[port.name] for port in program.inputs)])


def _source(vector: Vector) -> Source:
    return Source("parameter", vector.port, vector.size)


def value_of(vector: Vector) -> Node:
    """What the vector stands for, as a stage reads it."""
    return _source(vector) * vector.codes.step + vector.codes.zero if vector.codes else _source(vector)


def _in_codes(value: Node, targets: Sequence[Vector]) -> Node:
    """`value` counted in the codes of the `targets`."""
    steps: list[Floats] = [v.codes.step if v.codes else np.full(v.size, v.format.resolution) for v in targets]
    zeros: list[Floats] = [v.codes.zero if v.codes else np.zeros(v.size) for v in targets]
    return (value - np.concatenate(zeros)) * (1 / np.concatenate(steps))


def _checking_codes(program: Program, vectors: Mapping[str, Vector]) -> Program:
    """An integer that is none of its port's `codes` is an overflow. The first and the last code are not."""
    ports = []
    for port in program.inputs:
        codes = vectors[port.name].codes
        ends = (codes.first, codes.last) if codes else (port.format.least, port.format.most)
        ports.append(replace(port, accepts=np.repeat(np.array(ends)[:, None], len(port.slots), axis=1)))
    return replace(program, inputs=tuple(ports))


def lower_stage(
    value: Node,
    sources: Sequence[Vector],
    typical: Mapping[str, Ints],
    targets: Sequence[Vector],
    limits: Limits,
    bits: int = 0,
) -> Stage:
    """The stage that gives the codes nearest to `value` within `limits`, with the shortest word that does so.

    `value` is in terms of `value_of` the `sources`, whose `typical` codes size the stage. Its round-off is below the
    last place of the widest target, or of a word of so many `bits` if that is longer.
    """
    share: Floats = np.exp2(-_widths(targets))
    answer = clip((_in_codes(value, targets) + 0.5) * share, share * limits[0], share * limits[1])
    read = {vector.port: vector for vector in sources if _source(vector) in ordered([answer])}
    step = Step(inputs=tuple(map(_source, read.values())), registers=(), residuals=(), answer=answer)
    cases = {port: vector.format.real(typical[port]) for port, vector in read.items()}
    exact = evaluate(answer, {source: cases[source.name] for source in step.inputs})
    formats = {port: vector.format for port, vector in read.items()}
    form = Format(2, min(max(int(_widths(targets).max()), bits) + _EXTRA_BITS, _FINEST))

    errors = {}
    for word in range(form.fraction, _LONGEST_WORD + 1, _WORD_STRIDE):
        precision = Precision(word=word, guard=_GUARD, setup_word=word, headroom=_HEADROOM)
        program = _checking_codes(lower_feed_forward(step, cases, precision, formats, form).program, read)
        found = Emulator(program).run(_read(program, typical, len(exact)), 0, 0).x
        errors[program] = float(np.nan_to_num(np.abs(found - exact)).max())
        if errors[program] <= _ALLOWED_PLACES * form.resolution:
            break
    good_enough = max(2 * min(errors.values()), _ALLOWED_PLACES * form.resolution)  # A table's accuracy has an end.
    return Stage(next(program for program, error in errors.items() if error <= good_enough), tuple(targets))
