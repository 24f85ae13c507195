"""The scalar unit: the root and the move of a pivot, and the ratio test, on one shared multiplier."""

from __future__ import annotations

from typing import Any, NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from .instructions import multiplier_signature, pivot_signature, row_signature
from .layout import Timing
from .parts import delay_line, either, fits, register


class _Load(NamedTuple):
    """The operands that the multiplier takes in the cycle `when`."""

    when: Value
    left: Value
    right: Value


def _leading_zeros(bits: Value) -> Value:
    """Of a value that has a one somewhere."""

    def within(start: int, end: int) -> Value:
        if end - start == 1:
            return Const(len(bits) - end, range(len(bits) + 1))
        middle = (start + end) // 2
        return Mux(bits[middle:end].any(), within(middle, end), within(start, middle))

    return within(0, len(bits))


class RootLookup(Component):
    """Normalises a pivot and looks up the polynomial of its inverse root. It follows `pivot`, which stands still.

    Members
    -------
    pivot : In
    small : Out(1), a cycle later: the pivot counts as zero, and the least real one is taken in its place
    position : Out, two cycles later: how far across its row of the table the mantissa lies
    coefficient_<power> : Out, three cycles later
    value : In, the polynomial's
    root, overflowed : Out, the value moved back by half the exponent, and whether that overflows
    """

    def __init__(self, timing: Timing) -> None:
        self._program = program = timing.program
        word = signed(program.format.width)
        members = {"pivot": In(signed(word.width + 1)), "small": Out(1), "position": Out(word)}
        members |= {f"coefficient_{power}": Out(word) for power in range(program.root.degree + 1)}
        super().__init__(members | {"value": In(word), "root": Out(word), "overflowed": Out(1)})
        self.coefficients = [getattr(self, f"coefficient_{power}") for power in range(program.root.degree + 1)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._program
        width, fraction = program.format.width, program.format.fraction
        least = program.least_pivot.bit_length() - 1

        upper = Mux(self.pivot[-1], 0, self.pivot[least:-1])
        small = ~upper.any()
        zeros = register(m, "zeros", _leading_zeros(upper | 1))
        magnitude = register(m, "magnitude", self.pivot[:-1])
        m.d.comb += self.small.eq(register(m, "is_small", small))

        exponents = [width - 1 - count - fraction for count in range(width - least)]
        mantissa = register(m, "mantissa", Mux(self.small, 0, magnitude << zeros), width - 1)
        parity = register(m, "parity", zeros[0] ^ (exponents[0] & 1))
        across = width - 1 - program.root.index_bits
        m.d.comb += self.position.eq(mantissa[:across].shift_left(program.root.index_bits))
        for power, column in enumerate(program.root.coefficients.tolist()):
            shape = range(min(*column, 0), max(column) + 2)
            m.submodules[f"table_{power}"] = table = Memory(shape=shape, depth=len(column), init=column)
            port = table.read_port()
            m.d.comb += [port.addr.eq(Cat(mantissa[across:], parity)), self.coefficients[power].eq(port.data)]

        rises = [fraction - (width - 2) - (exponent >> 1) for exponent in exponents]
        top = max(*rises, 0)
        fall = register(m, "fall", choose(zeros, [Const(top - rise) for rise in rises]))
        moved = Signal(width + top)
        m.d.comb += moved.eq(self.value[:-1].shift_left(top) >> fall)
        m.d.comb += [self.root.eq(moved), self.overflowed.eq(moved[width - 1 :].any())]
        return m


class ScalarUnit(Component):
    """Takes two words of the row that the sequencer fetches, and its bound.

    For a pivot p and the row's gap to its bound, it gives root = 1/sqrt(|p|) and move = gap·root, negated for
    an entering row. A ratio test keeps the row whose multiplier over its slope is least, by exact cross-products.

    Members
    -------
    pivot : In
    word, bound : In
    entering_at_upper, unbounded : In(1), of the trial that a ratio test follows
    forgets : In(1), begins a ratio test
    multiplier : Out
    root, move : Out
    small, firm, overflowed : Out(1), the pivot counts as zero; it is enough for a bold step; it overflowed
    far : Out(1), the step is longer than any that a feasible case has
    leaving, blocks : Out, the ratio test's row, and whether there is one
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        word = signed(timing.program.format.width)
        members = {"pivot": In(pivot_signature(timing)), "word": In(word), "bound": In(word)}
        members |= dict.fromkeys(("entering_at_upper", "unbounded", "forgets"), In(1))
        members |= {"multiplier": Out(multiplier_signature(word.width)), "root": Out(word), "move": Out(word)}
        members |= dict.fromkeys(("small", "firm", "far", "overflowed", "blocks"), Out(1))
        super().__init__(members | {"leaving": Out(row_signature(timing))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        pivot = self.pivot
        left = Signal.like(self.word, name="left", reset_less=True)
        right = Signal.like(self.word, name="right", reset_less=True)
        m.d.comb += [self.multiplier.left.eq(left), self.multiplier.right.eq(right)]

        gap = Signal(signed(len(self.word) + 1), reset_less=True)
        fetched = delay_line(m, "fetched", pivot.fetch, self._timing.fetched + 1, reset=True)
        with m.If(fetched[self._timing.fetched + 1]):
            m.d.sync += gap.eq(self.word - self.bound)
        arrives = fetched[self._timing.fetched]
        loads = self._root_and_move(m, arrives & ~pivot.testing, gap)
        loads += self._ratio_test(m, arrives & pivot.testing, gap)
        # The loads never coincide, so each is masked and all are ORed: the block memory's late output passes two LUTs.
        m.d.sync += left.eq(either([Mux(load.when, load.left, 0) for load in loads]))
        m.d.sync += right.eq(either([Mux(load.when, load.right, 0) for load in loads]))
        return m

    def _root_and_move(self, m: Module, arrives: Value, gap: Value) -> list[_Load]:
        timing = self._timing
        program = timing.program
        width = program.format.width
        product = self.multiplier.product
        after = delay_line(m, "pivoting", arrives, timing.rooted + 2 + timing.product, reset=True)
        m.submodules.lookup = lookup = RootLookup(timing)

        size = Signal.like(lookup.pivot, name="size", reset_less=True)
        with m.If(after[0]):  # The word is minus the diagonal, which an active row holds two units too high.
            m.d.sync += size.eq(Mux(self.pivot.adds, -self.word, self.word + 2 * program.unit))
        m.d.comb += [lookup.pivot.eq(size), self.small.eq(lookup.small)]

        # Horner's rule. A lower coefficient is needed later, so it can rest in a register first.
        lower = [register(m, f"coefficient_{power}", c) for power, c in enumerate(lookup.coefficients[:-1])]
        ends = [4 + (timing.product + 1) * (done + 1) for done in range(program.root.degree)]
        addend = Signal.like(self.word, name="addend", reset_less=True)
        for end, coefficient in zip(ends, reversed(lower), strict=True):
            with m.If(after[end - 1]):
                m.d.sync += addend.eq(coefficient)
        partial = Signal.like(self.word, name="partial")
        m.d.comb += partial.eq(addend + product.shift_right(width - 1))
        value = Signal.like(self.word, name="value", reset_less=True)
        with m.If(after[ends[-1]]):
            m.d.sync += value.eq(partial)
        m.d.comb += lookup.value.eq(value)
        root = register(m, "held_root", lookup.root)

        toward = register(m, "toward", Mux(self.pivot.adds, -gap, gap))
        loads = [_Load(after[4], lookup.coefficients[-1], lookup.position)]
        loads += [_Load(after[end], partial, lookup.position) for end in ends[:-1]]
        loads.append(_Load(after[timing.rooted + 1], toward, root))

        halves = product.shift_right(program.format.fraction - 1)
        move = Signal(signed(len(halves)), name="wide_move", reset_less=True)
        with m.If(after[timing.rooted + 2 + timing.product]):
            m.d.sync += move.eq(halves.shift_right(1) + halves[0])
        huge_root = register(m, "root_overflowed", lookup.overflowed)
        sound = ~huge_root & fits(toward, width)
        m.d.comb += [self.root.eq(root), self.move.eq(move)]
        m.d.comb += self.overflowed.eq(register(m, "any_overflowed", ~sound | ~fits(move, width)))
        if program.far_bits:
            far_gap = ~fits(toward, max(program.far_bits - (program.format.integer - 1), 1))
            far = Mux(huge_root, far_gap, sound & ~fits(move, program.far_bits))
            m.d.comb += self.far.eq(register(m, "is_far", far))
        if program.bold_steps:
            firm = ~size[-1] & size[program.bold_pivot.bit_length() - 1 : -1].any()
            m.d.comb += self.firm.eq(register(m, "is_firm", firm))
        return loads

    def _ratio_test(self, m: Module, arrives: Value, gap: Value) -> list[_Load]:
        timing = self._timing
        row = self.pivot.row
        width = len(self.word)
        after = delay_line(m, "testing", arrives, 5 + timing.product, reset=True)

        candidate = row_signature(timing).create(path=("candidate",))
        signed_slope = Signal.like(self.word, name="signed_slope", reset_less=True)
        with m.If(after[0]):
            m.d.sync += signed_slope.eq(Mux(row.at_upper == self.entering_at_upper, self.word, ~self.word))
            m.d.sync += [getattr(candidate, name).eq(getattr(row, name)) for name in ("lane", "fold", "at_upper")]
        slope = Mux(signed_slope[-1], 0, signed_slope[:-1]) | 1
        least = timing.program.least_pivot.bit_length() - 1
        counts = register(m, "counts", ~self.unbounded | (~signed_slope[-1] & signed_slope[least:-1].any()))

        outward = Mux(candidate.at_upper, gap, ~gap)
        saturated = outward[: width - 1] | outward[width - 1].replicate(width - 1)
        multiplier = register(m, "held_multiplier", Mux(outward[-1], 0, saturated))

        best_multiplier = Signal(width - 1, reset_less=True)
        best_slope = Signal(width - 1, reset_less=True)
        rival = register(m, "rival", self.multiplier.product[: 2 * width - 2])
        less = register(m, "less", self.multiplier.product[: 2 * width - 2] < rival)

        with m.If(self.forgets):
            m.d.sync += [best_multiplier.eq(1), best_slope.eq(0), self.blocks.eq(0)]
        with m.Elif(after[-1] & less & counts):
            m.d.sync += [best_multiplier.eq(multiplier), best_slope.eq(slope), self.blocks.eq(1)]
            m.d.sync += [
                getattr(self.leaving, name).eq(getattr(candidate, name)) for name in ("lane", "fold", "at_upper")
            ]
        return [_Load(after[2], best_multiplier, slope), _Load(after[3], multiplier, best_slope)]
