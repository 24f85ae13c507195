"""A multiply-accumulate lane: one multiplier block, with registers on both sides."""

from __future__ import annotations

from amaranth import Cat, Module, Mux, Signal, Value, signed

from optigate.hdl.names import Names


class Lane:
    """Takes a product every cycle. It is in `product` two cycles later, and in the sum after three.

    In the cycle that a product is in `product`, `first` starts a new sum with it, and `rise` first moves
    the sum down by one limb. The bits that leave are kept, so wide products stay exact.
    """

    def __init__(self, m: Module, names: Names, *, product_bits: int, sum_bits: int, limb: int, limbs: int) -> None:
        self._m, self._names, self._limb = m, names, limb
        self.product = Signal(signed(product_bits), name=names.new("lane_product"), reset_less=True)
        self._sum = Signal(signed(sum_bits), name=names.new("lane_sum"), reset_less=True)
        self._low = [Signal(limb, name=names.new("lane_low"), reset_less=True) for _ in range(limbs)]

    def result(self, limbs: int) -> Value:
        """The sum, after it has moved down `limbs` times."""
        return Cat(*reversed(self._low[:limbs]), self._sum).as_signed()

    def drain(self, load: Value, behind: Value | None, limbs: int) -> Signal:
        """A stage of a shift register, which takes the sum with `load` and else the stage `behind` it.

        Under the sum lie `limbs` limbs, of which the upper ones are those that have left it.
        """
        whole = self.result(limbs).shift_left(self._limb * max(limbs - len(self._low), 0))
        value = whole if behind is None else Mux(load, whole, behind)
        stage = Signal(value.shape(), name=self._names.new("lane_drain"), reset_less=True)
        self._m.d.sync += stage.eq(value)
        return stage

    def register(self, value: Value, attrs: dict[str, int] | None = None) -> Signal:
        held = Signal(value.shape(), name=self._names.new("lane_in"), reset_less=True, attrs=attrs)
        self._m.d.sync += held.eq(value)
        return held

    def multiply(self, a: Signal, b: Signal) -> None:
        self._m.d.sync += self.product.eq(a * b)

    def accumulate(self, first: Value, rise: Value) -> None:
        kept = Mux(rise, self._sum.shift_right(self._limb), self._sum) if self._low else self._sum
        self._m.d.sync += self._sum.eq(Mux(first, 0, kept) + self.product)
        leaving = [self._sum[: self._limb], *self._low]
        self._m.d.sync += [low.eq(Mux(rise, above, low)) for low, above in zip(self._low, leaving, strict=False)]
