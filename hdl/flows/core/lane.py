"""A multiply-accumulate lane: one multiplier block, with registers on both sides."""

from __future__ import annotations

from amaranth import Cat, Mux, Signal, Value, signed

from optigate.hdl.block import Block, register
from optigate.hdl.verilog import SPREAD

DESCRIPTION = "A lane: one multiplier between registers. The product of a and b is in `product` two cycles later."
_SUMMING = """
It is in `sum` a cycle after that. `first` comes a cycle after a and b, and starts a new sum with their product."""
_LIMBS = """
Wide operands come in limbs, the lowest first. `rise` comes as `first` does, and moves the sum down by one limb \
before the product is added. The bits that leave are kept in `low_0` and on, so wide products stay exact."""
_DRAINING = """
`drain` is a stage of the shift register that carries sums to their units: it takes the sum a cycle after `load`, and \
else the stage behind it."""


class Lane:
    """The hardware of one lane, in `block`. Its sum may move down `limbs` times by `limb` bits.

    With `spread`, a control bit that all lanes share is copied into a register of the lane's own.
    """

    def __init__(self, block: Block, *, product_bits: int, sum_bits: int, limb: int, limbs: int, spread: bool) -> None:
        self._block = block
        self._limb = limb
        self._copy = SPREAD if spread else None
        self._product = Signal(signed(product_bits), name="product", reset_less=True)
        self._sum = Signal(signed(sum_bits), name="sum", reset_less=True)
        self._low = [Signal(limb, name=f"low_{index}", reset_less=True) for index in range(limbs)]
        self._drains = 0

    def product(self) -> Value:
        return self._block.give("product", self._product)

    def result(self, limbs: int) -> Value:
        """The sum, after it has moved down `limbs` times."""
        for signal in (self._sum, *self._low[:limbs]):
            self._block.give(signal.name, signal)
        return self._whole(limbs)

    def _whole(self, limbs: int) -> Value:
        return Cat(*reversed(self._low[:limbs]), self._sum).as_signed()

    def _held(self, port: str, value: Value, attrs: object = None) -> Signal:
        return register(self._block.m, f"{port}_held", self._block.take(port, value), attrs=attrs)

    def multiply(self, a: Value, b: Value, *, copy_a: bool) -> None:
        """With `copy_a`, synthesis may not share the register of `a` with other lanes on the same bus."""
        a = self._held("a", a, self._copy if copy_a else None)
        self._block.m.d.sync += self._product.eq(a * self._held("b", b))

    def accumulate(self, first: Value, rise: Value | None) -> None:
        m = self._block.m
        self._block.description += _SUMMING
        first = self._held("first", first, self._copy)
        so_far = self._sum
        if rise is not None:
            self._block.description += _LIMBS
            rise = self._held("rise", rise, self._copy)
            so_far = Mux(rise, self._sum.shift_right(self._limb), self._sum)
            leaving = [self._sum[: self._limb], *self._low]
            with m.If(rise):
                m.d.sync += [low.eq(above) for low, above in zip(self._low, leaving, strict=False)]
        m.d.sync += self._sum.eq(Mux(first, 0, so_far) + self._product)

    def drain(self, load: Value, behind: Value | None, limbs: int) -> Signal:
        """A stage of a shift register. Under the sum lie `limbs` limbs, of which the upper ones have left it."""
        suffix = f"_{self._drains}" if self._drains else ""
        self._block.description += "" if self._drains else _DRAINING
        self._drains += 1
        value = self._whole(limbs).shift_left(self._limb * max(limbs - len(self._low), 0))
        if behind is not None:
            value = Mux(
                self._held(f"load{suffix}", load, self._copy), value, self._block.take(f"behind{suffix}", behind)
            )
        return self._block.give(f"drain{suffix}", register(self._block.m, f"drain{suffix}", value))
