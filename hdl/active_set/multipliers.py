"""Multipliers of two words, made of DSP blocks: many blocks at once, or one block in many cycles."""

from __future__ import annotations

from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.wiring import In

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from .instructions import multiplier_signature
from .layout import SERIAL_LATENCY, Timing
from .parts import register

_ADDENDS = 3  # Of one stage: two carry chains in a row.


class _Term(NamedTuple):
    value: Value
    shift: int


def _limbs(word: Value, timing: Timing) -> list[Value]:
    step = timing.layout.multiplier_bits - 1
    lower = [word[number * step : (number + 1) * step] for number in range(timing.limbs - 1)]
    return [*lower, word[len(lower) * step :].as_signed()]


def _joined(terms: list[_Term]) -> list[_Term]:
    """Terms that do not overlap are added by wiring them end to end, if the lower one is unsigned."""
    joined: list[_Term] = []
    for term in sorted(terms, key=lambda term: (term.shift, term.value.shape().signed)):
        for place, lower in enumerate(joined):
            space = term.shift - lower.shift - len(lower.value)
            if space == 0 and not lower.value.shape().signed:
                whole = Cat(lower.value, term.value)
                joined[place] = _Term(whole.as_signed() if term.value.shape().signed else whole, lower.shift)
                break
        else:
            joined.append(term)
    return joined


def _added(m: Module, name: str, lower: _Term, upper: _Term) -> _Term:
    """The sum on a wire that synthesis keeps, since a carry chain is smaller than the tree it would merge to."""
    passed = upper.shift - lower.shift
    value = Cat(lower.value[:passed], lower.value.shift_right(passed) + upper.value).as_signed()
    total = Signal(value.shape(), name=name, attrs={"keep": 1})
    m.d.comb += total.eq(value)
    return _Term(total, lower.shift)


class Multiplier(Component):
    """Multiplies two words every cycle, with a DSP block for each pair of limbs. Adders follow in up to two stages.

    Members
    -------
    user : In, the operands and their exact product
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        super().__init__({"user": In(multiplier_signature(timing.program.format.width))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        step = timing.layout.multiplier_bits - 1
        terms = []
        for i, left in enumerate(_limbs(self.user.left, timing)):
            for j, right in enumerate(_limbs(self.user.right, timing)):
                terms.append(_Term(register(m, f"partial_{i}_{j}", left * right), (i + j) * step))
        terms = _joined(terms)
        for stage in range(1, timing.product):
            addends = _ADDENDS if stage + 1 < timing.product else len(terms)
            groups = [terms[first : first + addends] for first in range(0, len(terms), addends)]
            terms = [self._sum(m, f"sum_{stage}_{number}", group) for number, group in enumerate(groups)]
        m.d.comb += self.user.product.eq(terms[0].value)
        return m

    def _sum(self, m: Module, name: str, group: list[_Term]) -> _Term:
        total = group[-1]
        for number, term in enumerate(reversed(group[:-1])):
            wide = Signal(signed(max(len(term.value), total.shift - term.shift) + 1), name=f"{name}_addend_{number}")
            m.d.comb += wide.eq(term.value)
            total = _added(m, f"{name}_chain_{number}", _Term(wide, term.shift), total)
        width = min(len(total.value), len(self.user.product) - total.shift)
        return _Term(register(m, name, total.value, signed(width)), total.shift)


class SharedMultiplier(Component):
    """One DSP block that multiplies the words of its users limb by limb, between two moves of the engine.

    `phase` counts the cycles since the engine last moved. The products change when it next does.

    Members
    -------
    phase : In
    user_<n> : In, the operands and their exact product
    """

    def __init__(self, timing: Timing, users: int) -> None:
        self._timing = timing
        signature = multiplier_signature(timing.program.format.width)
        super().__init__({"phase": In(range(timing.slowdown))} | {f"user_{n}": In(signature) for n in range(users)})
        self.users = [getattr(self, f"user_{number}") for number in range(users)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        bits = timing.layout.multiplier_bits
        # From the top limbs down, so that the sum moves up by a limb whenever the weight falls.
        pairs = sorted(((i, j) for i in range(timing.limbs) for j in range(timing.limbs)), key=lambda pair: -sum(pair))
        rises = [number > 0 and sum(pair) < sum(pairs[number - 1]) for number, pair in enumerate(pairs)]
        lefts = [_limbs(user.left, timing)[i] for user in self.users for i, _ in pairs]
        rights = [_limbs(user.right, timing)[j] for user in self.users for _, j in pairs]
        left = register(m, "left", choose(self.phase, lefts), signed(bits))
        right = register(m, "right", choose(self.phase, rights), signed(bits))
        partial = register(m, "partial", left * right)

        def during(name: str, flags: list[bool]) -> Signal:
            """High while the partial product of each flagged pair is in its register."""
            return register(m, name, choose(self.phase, [Const(flag) for flag in [False, *flags * len(self.users)]]))

        restarts = during("restarts", [number == 0 for number in range(len(pairs))])
        total = Signal(self.users[0].product.shape(), reset_less=True)
        carried = Mux(during("rises", rises), total.shift_left(bits - 1), total)
        m.d.sync += total.eq(Mux(restarts, 0, carried) + partial)

        for number, user in enumerate(self.users):
            ready = total
            if number + 1 < len(self.users):
                ready = Signal.like(total, name=f"ready_{number}")
                with m.If(self.phase == (number + 1) * len(pairs) + SERIAL_LATENCY - 1):
                    m.d.sync += ready.eq(total)
            with m.If(self.phase == timing.slowdown - 1):
                m.d.sync += user.product.eq(ready)
        return m
