"""From what a problem asks of its ports to the formats and the stages of a supervisor."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from optigate.fixedpoint.format import WIDEST, Format
from optigate.fixedpoint.vector import Vector, by_port, encode
from optigate.graph.algebra import clip, concatenate, constant, substitute
from optigate.graph.intervals import enclose
from optigate.graph.nodes import Node, Source, evaluate, ordered
from optigate.problem.codes import Codes
from optigate.problem.model import Cases, count
from optigate.problem.problem import Problem
from optigate.support.arrays import Floats, Ints

from .program import Supervisor
from .stage import Limits, Stage, lower_stage, value_of

_PORT_BITS = 8  # Beyond the tolerance's, at least, for an input that a stage reads.
_KEPT_BITS = 12  # And for a kept parameter, whose round-off adds up: a filter of 250 samples loses eight of them.
_PORT_HEADROOM = 2.0  # On the range of a parameter that the solver does not size.
_LAW_HEADROOM = 4.0  # On the largest fallback that was seen, unless the bounds come first.


def _integers(codes: Codes) -> Format:
    return Format(codes.bits, 0, codes.signed)


def _read_by_stages(problem: Problem) -> set[str]:
    supervision = problem.supervision
    roots = [*supervision.kept.values(), *([supervision.fallback.value] if supervision.fallback else [])]
    return {node.name for node in ordered(roots) if isinstance(node, Source) and node.role == "parameter"}


def parameter_formats(
    problem: Problem, solver_inputs: Sequence[Vector], typical: Cases, tolerance: float
) -> dict[str, Format]:
    """Of each parameter that the core holds: the solver's own format, with further low bits if a stage needs them."""
    kept = problem.supervision.kept
    read = _read_by_stages(problem)
    taken = {vector.name: vector.format for vector in solver_inputs}
    formats = {}
    for name, declared in problem.inputs.items():
        if name not in {*taken, *read, *kept}:
            continue
        bits = math.ceil(-math.log2(tolerance)) + (_KEPT_BITS if name in kept else _PORT_BITS)
        if declared.codes:
            formats[name] = _integers(declared.codes)
        elif name not in taken:
            sizes = np.abs([*typical[name].ravel(), *declared.low, *declared.high])
            formats[name] = Format.holding(_PORT_HEADROOM * sizes[np.isfinite(sizes)].max() or 1.0, bits)
        elif name in read or name in kept:
            formats[name] = replace(taken[name], fraction=max(taken[name].fraction, bits - taken[name].integer))
        else:
            formats[name] = taken[name]
    return formats


def output_formats(problem: Problem, solver_outputs: Sequence[Vector], typical: Cases) -> list[Format]:
    """The solver's own, with further high bits where the fallback is larger than any answer."""
    supervision = problem.supervision
    reach = np.zeros((1, supervision.answer.size))
    if fallback := supervision.fallback:
        sources = {Source("parameter", name, rows.shape[1]): rows for name, rows in typical.items()}
        seen = np.abs(np.nan_to_num(evaluate(fallback.value, sources))).max(axis=0, keepdims=True)
        reach = np.minimum(np.abs(enclose([fallback.value], {})[fallback.value]).max(axis=0), _LAW_HEADROOM * seen)
    formats = []
    parts = np.split(reach, np.cumsum(supervision.output_sizes)[:-1], axis=1)
    for vector, codes, part in zip(solver_outputs, supervision.output_codes, parts, strict=True):
        form = vector.format
        needed = min(Format.holding(part.max(), WIDEST).integer, WIDEST - form.fraction) if part.any() else form.integer
        formats.append(_integers(codes) if codes else replace(form, integer=max(form.integer, needed)))
    return formats


def _limits(vectors: Sequence[Vector], low: Floats | float = -np.inf, high: Floats | float = np.inf) -> Limits:
    """The first and the last code of each entry that lie within its bounds, or the nearest if none does."""
    size = sum(vector.size for vector in vectors)
    bounds = by_port(vectors, np.array([np.broadcast_to(end, size) for end in (low, high)]))
    parts = []
    for vector in vectors:
        wanted = np.asarray(bounds[vector.port], dtype=np.float64)
        nearest = vector.encode(wanted)
        values = vector.decode(nearest)
        inside = np.array([nearest[0] + (values[0] < wanted[0]), nearest[1] - (values[1] > wanted[1])])
        parts.append(np.where(inside[0] <= inside[1], inside, nearest))
    least, most = np.hstack(parts)
    return least, most


def _on_ports(value: Node, parameters: Sequence[Vector], more: Mapping[Source, Node] | None = None) -> Node:
    sources = {Source("parameter", vector.name, vector.size): value_of(vector) for vector in parameters}
    return substitute(value, {**sources, **(more or {})})


def _decode(inputs: Sequence[Vector], solver_inputs: Sequence[Vector], typical: Mapping[str, Ints]) -> Stage | None:
    """The first and the last code give exactly what the solver takes as the ends of the range."""
    coded = {vector.name: (vector, vector.codes) for vector in inputs if vector.codes}
    targets = [vector for vector in solver_inputs if vector.name in coded]
    if not targets:
        return None
    ranges = {name: np.array([codes.low, codes.high]) for name, (_, codes) in coded.items()}
    least, most = encode(targets, ranges)
    value = concatenate([value_of(coded[target.name][0]) for target in targets])
    return lower_stage(value, inputs, typical, targets, (least, most))


def _encode(outputs: Sequence[Vector], solver_outputs: Sequence[Vector]) -> Stage | None:
    """Its round-off is below the solver's last place, so that the rounding to a code adds only half of one."""
    pairs = [(given, found) for given, found in zip(outputs, solver_outputs, strict=True) if given.codes]
    if not pairs:
        return None
    targets, sources = zip(*pairs, strict=True)
    sweep = np.linspace(0.0, 1.0, 257)[:, None]
    typical = {}
    for target, source in pairs:
        low, high = target.decode(np.array(_limits([target])))
        typical[source.port] = source.encode(low + sweep * (high - low))
    value = concatenate([value_of(source) for source in sources])
    return lower_stage(value, sources, typical, targets, _limits(targets), max(s.format.width for s in sources))


def lower_supervisor(
    problem: Problem,
    parameters: tuple[Sequence[Vector], Sequence[Vector]],
    outputs: Sequence[Vector],
    solver_ports: tuple[Sequence[Vector], Sequence[Vector]],
    typical: Cases,
    answers: Floats,
) -> Supervisor:
    """`parameters` are those on ports and the kept ones. The solver gives `answers` to the `typical` cases."""
    supervision = problem.supervision
    fallback = supervision.fallback
    inputs, kept = parameters
    held = (*inputs, *kept)
    codes = by_port(held, encode(held, typical))

    bounds = enclose(problem.output_bounds, {})
    within = _limits(outputs, bounds[problem.output_bounds[0]][0], bounds[problem.output_bounds[1]][1])
    start = clip(problem.output_starts, *problem.output_bounds)
    spare = constant(fallback.value if fallback else start)
    law = None
    if fallback and spare is None:
        law = lower_stage(_on_ports(fallback.value, held), held, codes, outputs, within)

    def output_codes(values: Floats) -> Ints:
        parts = by_port(outputs, values)  # type: ignore[arg-type]
        return np.hstack([vector.encode(parts[vector.port]) for vector in outputs])  # type: ignore[arg-type]

    update = None
    if kept:
        given = output_codes(answers)
        if law:
            given[1::2] = law.run(codes, count(typical))[0][1::2]
        answer = {supervision.answer: concatenate([value_of(vector) for vector in outputs])}
        value = _on_ports(concatenate([supervision.kept[vector.name] for vector in kept]), held, answer)
        update = lower_stage(value, (*held, *outputs), {**codes, **by_port(outputs, given)}, kept, _limits(kept))

    return Supervisor(
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        kept=tuple(kept),
        resets=encode(kept, {name: value[None] for name, value in supervision.resets.items()})[0],
        solver_inputs=tuple(solver_ports[0]),
        solver_outputs=tuple(solver_ports[1]),
        decode=_decode(inputs, solver_ports[0], codes),
        encode=_encode(outputs, solver_ports[1]),
        law=law,
        update=update,
        spare=np.clip(output_codes(np.zeros((1, start.size)) if spare is None else spare[None])[0], *within),
        holds=(fallback.holds if fallback else np.ones(start.size)).astype(np.int64),
        has_fallback=fallback is not None,
    )
