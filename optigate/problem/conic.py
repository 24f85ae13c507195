"""A model split into a smooth part and the terms that a network projects on.

A kink that is a cost by itself, or a norm that is bounded, becomes a term. Any other is replaced by an epigraph
variable t with kink <= t, which is exact because `kink_uses` has seen that a greater value is never better.
Epigraph variables exist only here: the answer does not hold them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from optigate.graph import kinks
from optigate.graph.algebra import as_linear, concatenate, gather, lift, matvec, substitute
from optigate.graph.calculus import gradient, is_affine, pull_back
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Kink, Node, Source
from optigate.support.arrays import Ints

from .constraints import Constraints, arguments_of, entries_with, without_maxima, without_terms
from .model import Model, Rows
from .presolve import tidy
from .quadratics import as_set
from .terms import Ball, Cone, Corner, Huber, Length, Term, joined, with_heights


@dataclass(frozen=True, eq=False)
class ConicForm:
    """Minimise the objective of `smooth` and the costs in `terms`, within its constraints and the sets in `terms`.

    The variables of `smooth` are the model's own and then the epigraph variables; `completion` gives them all
    from the model's own.
    """

    smooth: Model
    terms: tuple[Term, ...]
    completion: Node

    @property
    def conditions(self) -> Node:
        """What must not be negative for the problem to have a solution, such as a radius that is an input."""
        every = concatenate([term.conditions for term in self.terms])
        return every[enclose([every], {})[every][0] < 0]


@lru_cache(maxsize=16)
def conic_form(model: Model) -> ConicForm:
    """The conic form of `model`. One without kinks and nonlinear inequalities is its own smooth part."""
    inequalities = model.curved[~model.curved_equal]
    if not model.nonsmooth and is_affine(inequalities, model.x):
        return ConicForm(model, (), model.x)
    splitter = _Splitter()
    objective = splitter.objective(model.objective)
    splitter.inequality(inequalities)
    return _assembled(model, objective, splitter)


class _Splitter:
    """Takes the kinks out of graphs. It gathers `terms`, smooth `gaps` <= 0, and what each epigraph variable bounds."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.gaps: list[Node] = []
        self.epigraphs: dict[Source, Node] = {}

    def objective(self, objective: Node) -> Node:
        """The smooth part of the objective."""
        found = kinks.outermost(objective)
        probes = {kink: Source("variable", f"kink {index}", kink.size) for index, kink in enumerate(found)}
        probed = substitute(objective, probes)
        left_over: dict[Node, Node] = {}
        for kink, probe in probes.items():
            weight = gradient(probed, probe)
            is_cost = "variable" not in weight.roles and (kink.kind != kinks.MAX or kink.width == 2)
            left_over[probe] = self._cost(kink, weight) if is_cost else kink
        return self._smooth(substitute(probed, left_over))

    def _cost(self, kink: Kink, weight: Node) -> Node:
        """Makes a term of weight·kink, and gives the smooth part of the kink that the term leaves."""
        used = _nonzero(weight)
        arguments = self._smooth(arguments_of(kink, used))
        weight = gather(weight, used)
        nothing = lift(np.zeros(kink.size))
        if kink.kind == kinks.NORM:
            self.terms.append(Length(arguments, kink.width, weight))
            return nothing
        first, second = arguments[0::2], arguments[1::2]
        if kink.kind == kinks.HUBER:
            self.terms.append(Huber(first, 1, weight, second))
            return nothing
        if first == -second:
            self.terms.append(Corner(first, 1, -weight, weight))
            return nothing
        if "variable" not in first.roles:
            first, second = second, first
        self.terms.append(Corner(first - second, 1, weight * 0.0, weight))  # max(a, b) = pos(a - b) + b
        return _placed(second, used, kink.size)

    def inequality(self, gap: Node) -> None:
        """Takes in gap <= 0."""
        if gap.size:
            gap = self._without_bounded_norms(without_maxima(gap))
            self.gaps.append(self._smooth(gap))

    def _without_bounded_norms(self, gap: Node) -> Node:
        """Makes a term of each entry that is c·‖v‖ <= t, and gives the other entries."""
        inner = as_linear(gap)
        kinked = np.array([bool(kinks.outermost(operand)) for operand in inner.operands], dtype=bool)[inner.owners]
        alone = kinked & (np.bincount(inner.rows[kinked], minlength=gap.size) == 1)[inner.rows]
        taken = np.zeros(gap.size, dtype=bool)
        for position, norm in enumerate(inner.operands):
            mine = np.flatnonzero(alone & (inner.owners == position))
            if not (isinstance(norm, Kink) and norm.kind == kinks.NORM and len(mine)):
                continue
            taken[inner.rows[mine]] = True
            heights = gather(without_terms(inner, mine), inner.rows[mine]) * (-1 / inner.weights[mine])
            entries = inner.columns[mine] - inner.offsets[position]
            moving = entries_with(heights, ["variable" in operand.roles for operand in as_linear(heights).operands])
            if moving.any():
                vectors = self._smooth(arguments_of(norm, entries[moving]))
                self.terms.append(Cone(with_heights(vectors, heights[moving]), norm.width + 1))
            if not moving.all():
                vectors = self._smooth(arguments_of(norm, entries[~moving]))
                self.terms.append(Ball(vectors, norm.width, heights[~moving], heights[~moving]))
        return gap[~taken]

    def _smooth(self, root: Node) -> Node:
        """`root` with an epigraph variable for each kink. Huber's function needs none, as it has a slope."""
        while found := kinks.outermost(root):
            kink = found[0]
            root = substitute(root, {kink: kink.value if kink.kind == kinks.HUBER else self._epigraph(root, kink)})
        return root

    def _epigraph(self, root: Node, kink: Kink) -> Node:
        """New variables that bound the entries of `kink` that `root` uses."""
        probe = Source("variable", "kink", kink.size)
        weights = Source("parameter", "weights of the entries", root.size)
        used = _nonzero(pull_back(substitute(root, {kink: probe}), probe, weights))
        bound = Source("variable", f"epigraph {len(self.epigraphs)}", len(used))
        self.epigraphs[bound] = substitute(gather(kink, used), self.epigraphs)
        self.inequality(gather(kink, used) - bound)
        return _placed(bound, used, kink.size)


def _nonzero(node: Node) -> Ints:
    """The entries that are not zero whatever the sources."""
    inner = as_linear(node)
    return np.union1d(inner.rows, np.flatnonzero(inner.bias))


def _placed(entries: Node, places: Ints, size: int) -> Node:
    """A vector of `size` with `entries` at `places`, and zeros elsewhere."""
    return matvec(sparse.eye_array(size, format="csc")[:, places], entries)


def _box(model: Model, size: int) -> Interval:
    """Where the variables lie, by their bounds and their rows of one entry. The last of `size` are free."""
    tidied = tidy(model)
    reach = enclose([tidied.lower, tidied.upper], {})
    free = np.full(size - model.size, np.inf)
    return np.concatenate([reach[tidied.lower][0], -free]), np.concatenate([reach[tidied.upper][1], free])


def _assembled(model: Model, objective: Node, splitter: _Splitter) -> ConicForm:
    """The conic form, with the model's variables and the epigraph variables in one vector."""
    completion = concatenate([model.x, *splitter.epigraphs.values()])
    x = Source("variable", "x", completion.size)
    sources = [model.x, *splitter.epigraphs]
    ends = np.cumsum([source.size for source in sources])
    parts = {source: x[end - source.size : end] for source, end in zip(sources, ends, strict=True)}

    def moved(node: Node) -> Node:
        return substitute(node, parts)

    terms = [term.mapped(moved) for term in splitter.terms]
    box = _box(model, x.size)
    constraints = Constraints(x)
    if model.curved_equal.any():
        constraints.add_equality(moved(model.curved[model.curved_equal]))
    for gap in map(moved, splitter.gaps):
        sets = [] if is_affine(gap, x) else [as_set(gap[entry], x, box) for entry in range(gap.size)]
        terms += filter(None, sets)
        constraints.add_inequality(gap[[found is None for found in sets]] if sets else gap)

    objective = moved(objective)
    added = x.size - model.size
    least = np.full(added, -np.inf)
    if not is_affine(gradient(objective, x), x):  # A function such as t**1.5 needs t in its domain on the way, too.
        least = enclose([completion], {})[completion][0][model.size :]
    widened = sparse.hstack([model.rows.matrix, sparse.csr_array((len(model.rows), added))], format="csr")
    smooth = replace(
        model,
        x=x,
        objective=objective,
        lower=concatenate([model.lower, least]),
        upper=concatenate([model.upper, np.full(added, np.inf)]),
        start=model.at(completion, model.start),
        rows=Rows(widened, model.rows.lower, model.rows.upper) + constraints.rows,
        curved=constraints.curved,
        curved_equal=constraints.curved_equal,
        answer=moved(model.answer),
    )
    return ConicForm(smooth, joined(term for term in terms if term.count), completion)
