"""Which uses of abs, max, min, pos, norm and huber are convex. The others are refused by name.

A use is convex if the function is convex in the variables, and a greater value of it is never better: it then
raises the objective, or tightens the inequality. Such a kink can be projected on, or bounded by a new variable.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optigate.graph import kinks
from optigate.graph.algebra import as_linear, power, rewrite, row_sums, substitute
from optigate.graph.calculus import is_affine, pull_back
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Apply, Evaluator, Kink, Linear, Node, Product, Source
from optigate.support.arrays import Floats
from optigate.support.errors import OptigateError

from .declarations import Input

_CHORDS = 256  # Along which a function of a nonlinear argument is tried for convexity.
_CHORD_DECADES = (-2.0, 3.0)  # The lengths of the chords, where the variables have no bounds.
_ROUND_OFF = 1e-9  # A function may lie above a chord by this share of its size.


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the variables and the parameters lie. `typical` has a value for each parameter."""

    x: Source
    box: Interval
    ranges: Mapping[Source, Interval]
    typical: Mapping[Source, Floats]

    @staticmethod
    def of(x: Source, box: Interval, sources: tuple[Source, ...], inputs: Mapping[str, Input]) -> Domain:
        """A parameter without a least value is taken to keep the sign of its samples. The core checks that."""
        ranges = {}
        typical = {}
        for source in sources:
            typical[source] = np.ones(source.size)
            if (declared := inputs.get(source.name)) is None:
                continue
            seen = [rows for rows in (declared.value, declared.samples) if rows is not None]
            values = np.vstack(seen) if seen else np.full((1, source.size), np.nan)
            low = np.where(np.isinf(declared.low) & (values >= 0).all(axis=0), 0.0, declared.low)
            high = np.where(np.isinf(declared.high) & (values < 0).all(axis=0), 0.0, declared.high)
            ranges[source] = low, high
            typical[source] = values[0] if seen else np.clip(1.0, low, high)
        return Domain(x, box, ranges, typical)

    def bounds(self, node: Node, more: Mapping[Source, Interval] | None = None) -> Interval:
        return enclose([node], {self.x: self.box, **self.ranges, **(more or {})})[node]


def convex_uses(root: Node, domain: Domain, *, equality: bool = False) -> Node:
    """`root`, an objective or a gap that may not be positive, without the kinks that only seem to be.

    Raises if any other is not used convexly.
    """
    if not kinks.outermost(root):
        return root
    root = rewrite([root], lambda node: _smoothed(node, domain))[0]
    while fault := _fault(root, domain, equality):
        kink, reason = fault
        if kink.kind != kinks.HUBER:
            hint = "; where it stays away from zero, write sqrt(sum(v**2))" if kink.kind == kinks.NORM else ""
            raise OptigateError(f"{kink.called}() makes a kink that is not convex here, because {reason}{hint}")
        root = substitute(root, {kink: kink.value})  # It has a slope everywhere, like any smooth function.
    return root


def without_kinks(root: Node) -> Node:
    """`root` with Huber's function as a smooth one. Raises at any other kink."""
    while found := kinks.outermost(root):
        if found[0].kind != kinks.HUBER:
            raise OptigateError(f"{found[0].called}() makes a kink, and a time-varying problem must be smooth")
        root = substitute(root, {found[0]: found[0].value})
    return root


def _smoothed(node: Node, domain: Domain) -> Node:
    """The plain form of |v|², ‖v‖², v·|v|, higher powers, and |v| where v keeps its sign. Others stay."""
    if (v := kinks.signed_argument(node)) is not None:
        low, high = enclose([v], {domain.x: domain.box})[v]
        return v * np.where(low >= 0, 1.0, -1.0) if ((low >= 0) | (high <= 0)).all() else node
    if isinstance(node, Product) and node.operands[0] == node.operands[1]:
        return _square(node.operands[0]) or node
    if isinstance(node, Apply) and node.function.exponent > 1 and isinstance(base := node.operands[0], Kink):
        if kinks.signed_argument(base):
            return power(base.value, node.function.exponent)
        if node.function.exponent > 2 and (square := _square(base)):
            return power(square, node.function.exponent / 2)
    if isinstance(node, Product):
        factors = _factors(node)
        for factor in factors:
            v = kinks.signed_argument(factor)
            if isinstance(factor, Kink) and v and any(_proportional(other, v) for other in factors):
                return substitute(node, {factor: factor.value})
    return node


def _square(node: Node) -> Node | None:
    """The square of an absolute value or a norm, without its root."""
    if (v := kinks.signed_argument(node)) is not None:
        return v * v
    if isinstance(node, Kink) and node.kind == kinks.NORM:
        return row_sums(node.arguments * node.arguments, node.width)
    return None


def _factors(node: Node) -> list[Node]:
    """The nodes whose elementwise product is `node`, up to constant factors."""
    if isinstance(node, Product):
        return [factor for operand in node.operands for factor in _factors(operand)]
    if isinstance(node, Linear) and node.picks and np.array_equal(node.columns, np.arange(node.operands[0].size)):
        return _factors(node.operands[0])
    return [node]


def _proportional(a: Node, b: Node) -> bool:
    """Whether each entry of `a` is a constant times that of `b`."""
    first, second = as_linear(a), as_linear(b)
    pattern = np.array_equal(first.rows, second.rows) and np.array_equal(first.columns, second.columns)
    if first.operands != second.operands or not pattern:
        return False
    ratios = np.zeros(a.size)
    ratios[first.rows] = first.weights / second.weights
    same = np.allclose(first.weights, second.weights * ratios[first.rows], atol=0)
    return bool(same and np.allclose(first.bias, second.bias * ratios, atol=0))


def _fault(root: Node, domain: Domain, equality: bool) -> tuple[Kink, str] | None:
    """A kink under `root` whose use is not convex, and why."""
    found = kinks.outermost(root)
    if not found:
        return None
    if equality:
        return found[0], "it stands in an equality"
    for kink, (low, high) in zip(found, _slopes(root, found, domain), strict=True):
        if (low < 0).any():
            wanted = "smaller" if kink.called == "min" else "greater"
            unsure = " (a factor of it needs a min of 0 or more)" if (high[low < 0] > 0).any() else ""
            return kink, f"a {wanted} value of it can lower the cost or loosen the constraint{unsure}"
        if not is_affine(kink.arguments, domain.x) and not _convex_argument(kink, domain):
            return kink, "of its argument, which is not linear in the variables"
        if inner := _fault(kink.arguments, domain, equality=False):
            return inner
    if bent := _bent_downwards(root, found, domain):
        return bent, "the function around it is not convex"
    return None


def _probed(root: Node, found: list[Kink]) -> tuple[Node, Source]:
    """`root` with a source in the place of the kinks, which holds their values end to end."""
    ends = np.cumsum([kink.size for kink in found])
    probe = Source("variable", "kinks", int(ends[-1]))
    parts = {kink: probe[end - kink.size : end] for kink, end in zip(found, ends, strict=True)}
    return substitute(root, parts), probe


def _bent_downwards(root: Node, found: list[Kink], domain: Domain) -> Kink | None:
    """A kink whose values enter `root` in a way that some chord shows not to be convex, as in sqrt(abs(v))."""
    probed, probe = _probed(root, found)
    if is_affine(probed, probe):
        return None
    least = np.concatenate([_least(kink, domain) for kink in found])
    x, _ = _chords(domain.box)
    first, last = _chords((least, np.full(probe.size, np.inf)))
    owners = np.repeat(np.arange(len(found)), [kink.size for kink in found])
    value = Evaluator(probed)
    for index, kink in enumerate(found):  # One more kink moves each time, so the first fault names its cause.
        ends = first, np.where(owners <= index, last, first)
        if _above_a_chord(value, {**domain.typical, domain.x: x}, probe, ends):
            return kink
    return None


def _slopes(root: Node, found: list[Kink], domain: Domain) -> list[Interval]:
    """For each kink, bounds on the slopes of the entries of `root` in it, from its least value upwards."""
    probed, probe = _probed(root, found)
    weight = Source("parameter", "weights of the entries", root.size)
    least = np.concatenate([_least(kink, domain) for kink in found])
    known = {probe: (least, np.full(probe.size, np.inf)), weight: (np.zeros(root.size), np.ones(root.size))}
    low, high = domain.bounds(pull_back(probed, probe, weight), known)
    ends = np.cumsum([kink.size for kink in found])[:-1]
    return list(zip(np.split(low, ends), np.split(high, ends), strict=True))


def _least(kink: Kink, domain: Domain) -> Floats:
    return domain.bounds(kink)[0] if kink.kind == kinks.MAX else np.zeros(kink.size)


def _convex_argument(kink: Kink, domain: Domain) -> bool:
    """Whether the kink lies below each of some seeded chords, and rises with any kink inside it.

    A dent that the chords miss does no harm: the problem is then solved as any smooth nonconvex one is.
    """
    if kink.kind != kinks.MAX:
        inner = as_linear(kink.arguments)
        kinked = np.array([bool(kinks.outermost(operand)) for operand in inner.operands])
        if (domain.bounds(kink.arguments)[0][inner.rows[kinked[inner.owners]]] < 0).any():
            return False
    return not _above_a_chord(Evaluator(kink), domain.typical, domain.x, _chords(domain.box))


def _chords(box: Interval) -> tuple[Floats, Floats]:
    """The two ends of seeded chords within `box`, a row for each."""
    random = np.random.default_rng(0)
    reach = 10 ** random.uniform(*_CHORD_DECADES, (_CHORDS, 1))
    centre = np.clip(0.0, *box)
    low = np.maximum(box[0], centre - reach)
    high = np.minimum(box[1], centre + reach)
    first, last = random.uniform(low, high, (2, *low.shape))
    return first, last


def _above_a_chord(
    value: Evaluator, fixed: Mapping[Source, Floats], moving: Source, ends: tuple[Floats, Floats]
) -> bool:
    first, last = ends
    with np.errstate(all="ignore"):
        start, middle, end = (value({**fixed, moving: point})[0] for point in (first, (first + last) / 2, last))
        return bool((middle - (start + end) / 2 > _ROUND_OFF * (np.abs(start) + np.abs(end) + 1)).any())
