"""Rewrites that suit a step to fixed point, and leave its values as they are."""

from __future__ import annotations

import numpy as np

from optigate.graph.algebra import clip, linear, named, rebuild, select
from optigate.graph.nodes import Apply, Linear, Node, Product, ordered
from optigate.reference.flows.simulate.step import Step
from optigate.support.arrays import power_of_two


def _whole_power(x: Node, exponent: int) -> Node:
    if exponent == 1:
        return x
    lower = 1 << (exponent - 1).bit_length() - 1
    return _whole_power(x, lower) * _whole_power(x, exponent - lower)


def _expanded(node: Node) -> Node:
    """Functions that need no table, as products, projections and choices."""
    if not isinstance(node, Apply):
        return node
    x, exponent = node.operands[0], node.function.exponent
    if node.function.name == "abs":
        return clip(x, -x, np.inf)
    if node.function.name == "sign":
        return select(x, -1.0, select(-x, 1.0, 0.0))
    return _whole_power(x, int(exponent)) if exponent > 0 and exponent % 1 == 0 else node


def _hoisted(node: Node) -> Node:
    """A sum in the loop, with its terms in the parameters alone moved to the set-up."""
    if not isinstance(node, Linear) or "state" not in node.roles:
        return node
    early = np.array(["state" not in operand.roles for operand in node.operands])[node.owners]
    shifts_only = (np.frexp(np.abs(node.weights[early]))[0] == 0.5).all()
    if shifts_only and np.bincount(node.rows[early]).max(initial=0) <= 1:
        return node
    once, always = (
        linear(node.operands, node.rows[part], node.columns[part], node.weights[part], node.bias * share)
        for part, share in ((early, 1.0), (~early, 0.0))
    )
    return always + named("offset", once)


def _shared(node: Node, seen: dict[Node, tuple[Node, float]]) -> Node:
    """A product that reuses a matrix product in `seen`, where its own is that times a power of two."""
    if not isinstance(node, Product):
        return node
    factors, ratio = [], 1.0
    for factor in node.operands:
        if isinstance(factor, Linear) and len(factor.weights) > factor.size:
            scale = float(np.copysign(power_of_two(np.abs(factor.weights[:1])), factor.weights[0])[0])
            factor, known = seen.setdefault(factor * (1 / scale), (factor, scale))
            ratio *= scale / known
        factors.append(factor)
    return rebuild(node, factors) * ratio


def prepare(step: Step) -> Step:
    looping = set(ordered([*step.residuals, *(register.update for register in step.registers)]))
    new: dict[Node, Node] = {}
    seen: dict[Node, tuple[Node, float]] = {}
    for node in ordered(step.roots):
        rebuilt = _shared(_expanded(rebuild(node, [new[operand] for operand in node.operands])), seen)
        new[node] = _hoisted(rebuilt) if node in looping else rebuilt
    return step.with_roots([new[root] for root in step.roots])
