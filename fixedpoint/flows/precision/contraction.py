"""Proven bounds on range and round-off, for a step that is affine but for one projection.

Such a step is w ← A·w + B·P(C·w + d) + e. A projection onto a box is the mean of the identity and a
reflection, and neither stretches a diagonally weighted 2-norm. So the step's Lipschitz constant L is at
most ‖A‖ + ‖B‖‖C‖, and at most ‖A + BC/2‖ + ‖B‖‖C‖/2. If L < 1, an error of ε per step adds up to at most
ε / (1 - L), and the state never moves further from its start than its first move over 1 - L.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.analysis.usage import bare
from optigate.fixedpoint.flows.lowering.lowering import LoweredStep
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Clip, Linear, Named, Node, Source, ordered
from optigate.reference.flows.simulate.step import Register
from optigate.support.arrays import Floats

_LARGEST = 1000  # Entries of the state; the proof takes the norms of dense matrices.


@dataclass(frozen=True)
class Proof:
    """For every step of every solve in which nothing overflows: bounds on |state| and on |x - x in float64|."""

    contraction: float
    state_range: float
    round_off: float


class NoProof(Exception):
    """The message says why."""


def _register(lowering: LoweredStep) -> tuple[Register, Node | None]:
    """The one state that the answer depends on, and the projection in its update."""
    step = lowering.analysis.step
    used = set(ordered([step.answer]))
    used |= set(ordered(r.update for r in step.registers if r.state in used))
    registers = [register for register in step.registers if register.state in used]
    nodes = ordered([step.answer, *(root for register in registers for root in (register.update, register.start))])
    if not all(isinstance(node, Linear | Clip | Named | Source) for node in nodes):
        raise NoProof("the step is not affine")
    if len(registers) != 1:
        raise NoProof("the step has several states, such as multipliers, momentum or a history")
    clips = [node for node in ordered([registers[0].update]) if isinstance(node, Clip) and "state" in node.roles]
    if len(clips) > 1 or registers[0].state.size > _LARGEST:
        raise NoProof("the step has several projections" if len(clips) > 1 else "the state is too large")
    return registers[0], clips[0] if clips else None


def _jacobian(root: Node, source: Node, stop: Node | None) -> Floats:
    """Through linear nodes only, and not through `stop`."""
    found: dict[Node, Floats] = {source: np.eye(source.size)}
    for node in ordered([root]):
        if isinstance(node, Named) and bare(node) in found:
            found[node] = found[bare(node)]
        elif isinstance(node, Linear) and node != stop and (live := [o for o in node.operands if o in found]):
            found[node] = np.asarray(sum(node.block(operand) @ found[operand] for operand in live))
    return found.get(root, np.zeros((root.size, source.size)))


def _errors(lowering: LoweredStep, root: Node, state: Source, given: Floats) -> Floats:
    """How far each entry of `root` can be from its exact value, if the state is off by `given`."""
    errors: dict[Node, Floats] = {state: given}
    for node in ordered([root]):
        operands = [errors[operand] for operand in node.operands]
        place = lowering.formats[node].resolution if node in lowering.formats else 0.0
        if isinstance(node, Linear):
            carried = abs(node.matrix) @ np.concatenate(operands) if operands else np.zeros(node.size)
            errors[node] = carried + lowering.rounding_error.get(node, 0.0)
        elif node != state:
            errors[node] = np.max(operands, axis=0) + place if operands else np.full(node.size, place / 2)
    return errors[root]


def prove(lowering: LoweredStep, inputs: Mapping[Source, Interval], metric: Floats | None) -> Proof:
    """`inputs` is the box of the parameters, and `metric` the weights of the norm. Raises NoProof."""
    register, clip = _register(lowering)
    w, step = register.state, lowering.analysis.step
    scale = np.sqrt(metric) if metric is not None and len(metric) == w.size else np.ones(w.size)

    def norm(matrix: Floats) -> float:
        return float(np.linalg.norm(scale[:, None] * matrix / scale, 2))

    a = _jacobian(register.update, w, clip)
    factor = norm(a)
    if clip is not None:
        if clip.size != w.size:
            raise NoProof("the projection has another size than the state")
        b, c = _jacobian(register.update, clip, None), _jacobian(clip.operands[0], w, None)
        factor = min(factor + norm(b) * norm(c), norm(a + b @ c / 2) + norm(b) * norm(c) / 2)
    if not factor < 1 - 1e-9:
        raise NoProof(f"the step is not a contraction that can be shown (its Lipschitz bound is {factor:.6g})")
    last_place, exact = lowering.formats[w].resolution, np.zeros(w.size)
    first, each = (
        float(np.linalg.norm(scale * (_errors(lowering, n, w, exact) + last_place)))
        for n in (register.start, register.update)
    )
    drift = max(first, each / (1 - factor)) / scale
    start = enclose([register.start], inputs)[register.start]
    moved = enclose([move := register.update - w], {**inputs, w: start})[move]
    reach = np.abs(start).max(axis=0) + np.linalg.norm(scale * np.abs(moved).max(axis=0)) / (1 - factor) / scale
    round_off = _errors(lowering, step.answer, w, drift).max() + lowering.program.answer.format.resolution
    return Proof(factor, float((reach + drift).max()), float(round_off))
