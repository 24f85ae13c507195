"""The Zhang network, which tracks a moving optimum (Sun, Tian and Wang 2019; the equations are re-derived).

It follows dz/dt = -H⁻¹(γ·g + ∂g/∂t), so that the optimality conditions g decay as dg/dt = -γ·g.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import comb

import numpy as np

from optigate.graph.algebra import add, apply, clip, lift, named, select, substitute, total
from optigate.graph.intervals import Interval, enclose
from optigate.graph.nodes import Node, Source, ordered
from optigate.problem.model import Model
from optigate.reference.flows.simulate.formulas import Formula
from optigate.reference.flows.simulate.sampling import PAST_SAMPLES, Sampling
from optigate.reference.flows.simulate.step import Register, Step, history, state, weighted_sum

from .held_bounds import HeldBounds
from .optimality import Conditions

_PAST_CHANGES = PAST_SAMPLES  # Of a sampled bound. The median of three ignores one jump.
_MOST_SPEED_UP = 6.0  # Its next change is limited to this many medians. A parabola near its turn needs 5.
_FIRST_STEPS = 3.0  # Newton steps from the start, which is far from the path and would spoil the formula's history.
_BOLD_SAMPLES = 3  # After so many samples in a row with a new set of held bounds, only one changes at a time.


@dataclass(frozen=True, eq=False)
class Zhang:
    """The network's step for one problem.

    Attributes:
        model: The problem.
        conditions: Its optimality conditions.
        formula: The ZeaD formula. Euler steps fill its history.
        gain: γ times the sampling gap.
        sample: The sampling gap, in seconds.
    """

    model: Model
    conditions: Conditions
    formula: Formula
    gain: float
    sample: float

    def free_step(self) -> Step:
        """The step for a problem with no bounds or inequalities, or for a system, whose bounds only limit x."""
        right = named("drive", self.conditions.drive(self.gain, self._sampling.changes))
        move, pivots = (self._now(node) for node in self.conditions.newton(right))
        move = named("move", move)
        update = self._extrapolated - self.formula.drive * move
        ages = []
        if self._past:
            ages.append(Register(self._age, lift(0.0), clip(self._age + 1, 0.0, float(len(self._past)))))
            update = select(self._young, self._z - move, update)
        update = clip(update, self.conditions.lower, self.conditions.upper)
        return self._step(Register(self._z, self._start, update), ages, self._z[: self.model.size], pivots)

    def bounded_step(self, bounds: HeldBounds, trials: int) -> Step:
        """The step for a problem with bounds or inequalities.

        Each of `trials` Euler steps finds the bounds that will hold at the next sample, so a switch is met without
        lag. The optimum's path has a kink there, so the formula's history is dropped and filled again.
        """
        conditions = self.conditions
        held = state("held", bounds.count)
        streak = state("streak", 1)
        lower = self._ahead(conditions.lower)
        upper = self._ahead(conditions.upper)
        limits = named("limits", bounds.values(lower, upper))
        # Where a bound is held, g is its multiplier and no error, so none of it may stay when the bound is let go.
        error = select(0.5 - bounds.per_entry(held), conditions.g, self._euler_gain * conditions.g)
        right = named("euler_drive", error + conditions.drift(self._sampling.changes))
        chosen: Node = held
        for trial in range(trials):
            chosen = bounds.revised(chosen, right, conditions.z, limits, _BOLD_SAMPLES - 0.5 - streak, f"trial{trial}_")
        switches = named("switches", 0.5 - total(apply("abs", chosen - held)))
        euler = select(switches, -1.0, self._young)
        base = named("base", select(euler, self._z, self._extrapolated))
        drive = named("drive", self.formula.drive * conditions.drive(self.gain, self._sampling.changes))
        move, lost = bounds.move(chosen, select(euler, right, drive), base, limits)

        box = _constant_box(conditions.lower, conditions.upper)
        first_limits = bounds.values(conditions.lower, conditions.upper)
        flags = np.zeros(bounds.count), np.ones(bounds.count)
        longer = clip(streak + 1, 0.0, float(_BOLD_SAMPLES))
        registers = [
            Register(held, bounds.touched(self._start, first_limits), self._now(chosen), flags),
            Register(streak, lift(0.0), self._now(select(switches, longer, 0.0)), _between(0, _BOLD_SAMPLES)),
        ]
        if self._past:
            older = clip(self._age + 1, -_FIRST_STEPS, float(len(self._past)))
            age = self._now(select(switches, clip(older, -_FIRST_STEPS, 0.0), older))
            registers.append(Register(self._age, lift(-_FIRST_STEPS), age, _between(-_FIRST_STEPS, len(self._past))))
        own = Register(self._z, self._start, self._now(clip(base - move, lower, upper)), box)
        size = self.model.size
        return self._step(own, registers, clip(self._z[:size], box[0][:size], box[1][:size]), self._now(lost))

    def _step(self, own: Register, others: list[Register], answer: Node, pivots: Node) -> Step:
        return self._sampling.stream([own, *self._past, *others], answer, pivots)

    @cached_property
    def _sampling(self) -> Sampling:
        return Sampling(self.model, self.sample, self.formula.order)

    @property
    def _euler_gain(self) -> float:
        """1, which is Euler's fastest, if the formula runs at its own fastest gain; less in proportion if not."""
        return min(1.0, self.gain / (self.formula.best_step or 1.0))

    @property
    def _z(self) -> Source:
        return state("x", self.conditions.z.size)

    @property
    def _age(self) -> Source:
        """How many past values of z lie on the present smooth piece of its path."""
        return state("age", 1)

    @property
    def _young(self) -> Node:
        """Negative until the formula's history is full."""
        return self._age - (len(self._past) - 0.5) if self._past else lift(1.0)

    @property
    def _start(self) -> Node:
        return self.conditions.start(self.model.start)

    @cached_property
    def _past(self) -> list[Register]:
        return history(self._z, self._start, len(self.formula.history) - 1)

    @property
    def _extrapolated(self) -> Node:
        """The formula's next z without a drive."""
        return weighted_sum(self.formula.history, self._z, self._past)

    def _now(self, node: Node) -> Node:
        """`node` in terms of the core's states."""
        return substitute(node, {self.conditions.z: self._z})

    def _ahead(self, bound: Node) -> Node:
        """A bound at the next sample. It is exact in t, and extrapolated in the parameters, but never from a jump."""
        if self.model.time is not None:
            bound = substitute(bound, {self.model.time: self.model.time + self.sample})
        moving = np.array([bool(set(ordered([bound[i]])) & set(self._sampling.past_inputs)) for i in range(bound.size)])
        if not moving.any():
            return bound
        values = [bound[moving]]
        for age in range(_PAST_CHANGES):
            values.append(substitute(values[0], {p: past[age].state for p, past in self._sampling.past_inputs.items()}))
        changes = [newer - older for newer, older in pairwise(values)]
        degree = min(self.formula.order, _PAST_CHANGES)
        change = add(*((-1.0) ** age * comb(degree, age + 1) * changes[age] for age in range(degree)))
        most = _MOST_SPEED_UP * _median(*(apply("abs", change) for change in changes))
        spread = np.where(moving, np.cumsum(moving) - 1, 0)
        return bound + clip(change, -most, most)[spread] * moving.astype(np.float64)


def _median(a: Node, b: Node, c: Node) -> Node:
    return clip(a, clip(b, -np.inf, c), clip(b, c, np.inf))


def _constant_box(lower: Node, upper: Node) -> Interval:
    """The bounds that hold at every instant."""
    ends = enclose([lower, upper], {})
    return ends[lower][0], ends[upper][1]


def _between(least: float, most: float) -> Interval:
    return np.full(1, float(least)), np.full(1, float(most))
