"""Small pieces that the parts of an active-set core share: registers, delay lines and wide multiplexers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from amaranth import Const, Module, Signal, Value, signed
from amaranth.lib.wiring import In, Out

from optigate.hdl import block
from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose
from optigate.hdl.verilog import BLANK, SPREAD

from .layout import GATHER_FAN_IN

_GROUP_BITS = 3  # A selector's first stage chooses among eight words: three levels of LUTs.


def register(
    m: Module, name: str, value: Any, shape: Any = None, *, reset: bool = False, copy: bool = False, blank: bool = False
) -> Signal:
    """`value`, a cycle later.

    A `copy` repeats another register near its loads, and synthesis keeps it apart. A `blank` one has no power-up
    value, so that synthesis can fold its constant bits away.
    """
    attrs = SPREAD if copy else BLANK if blank else None
    value = Value.cast(value)
    shape = value.shape() if shape is None else shape
    return block.register(m, name, value, shape=shape, reset_less=not reset, attrs=attrs)


def delay_line(m: Module, name: str, value: Value, cycles: int, **options: bool) -> list[Value]:
    """Entry n is the value as it was n cycles ago, up to `cycles`. The `options` are those of `register`."""
    stages = [value]
    for stage in range(1, cycles + 1):
        stages.append(register(m, f"{name}_{stage}", stages[-1], **options))
    return stages


def either(words: Sequence[Value]) -> Value:
    """Their OR, as a balanced tree."""
    middle = len(words) // 2
    return either(words[:middle]) | either(words[middle:]) if middle else words[0]


def gathered(m: Module, name: str, words: Sequence[Value], stages: int) -> Signal:
    """The OR of `words`, one or two `stages` later. All lanes but the chosen one give zero."""
    if stages > 1:
        size = GATHER_FAN_IN // 2
        groups = [words[first : first + size] for first in range(0, len(words), size)]
        words = [register(m, f"{name}_group_{number}", either(group)) for number, group in enumerate(groups)]
    return register(m, name, either(words))


def fits(value: Value, width: int) -> Value:
    """Whether a signed value has no more than `width` bits of its own."""
    upper = value[width - 1 :]
    return upper.all() | ~upper.any() if len(upper) > 1 else Const(1)


def times(index: Value, factor: int, count: int) -> Value:
    """`index`, which is under `count`, times a constant. It is a table, so that no DSP block goes to it."""
    return choose(index, [Const(factor * number, range(factor * count + 1)) for number in range(count)])


class WordSelector(Component):
    """Gives the word that belongs to `key` three cycles later, or zero if none does.

    Members
    -------
    key : In
    word_<n> : In, the words to choose from
    word : Out
    """

    def __init__(self, key_bits: int, width: int, numbers: Mapping[int, int]) -> None:
        """`numbers` gives the number of each key's word."""
        self._numbers = numbers
        self._count = max(numbers.values(), default=-1) + 1
        words = {f"word_{number}": In(signed(width)) for number in range(self._count)}
        super().__init__({"key": In(key_bits), **words, "word": Out(signed(width))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        words = [getattr(self, f"word_{number}") for number in range(self._count)]
        if len(self._numbers) < 1 << len(self.key):
            words.append(Const(0, self.word.shape()))
        wanted = Signal(range(max(len(words), 2)))
        m.d.comb += wanted.eq(len(words) - 1)
        with m.Switch(self.key):
            for key, value in self._numbers.items():
                with m.Case(key):
                    m.d.comb += wanted.eq(value)
        groups = []
        for group, first in enumerate(range(0, len(words), 1 << _GROUP_BITS)):
            place = register(m, f"place_{group}", wanted[:_GROUP_BITS], copy=True)
            groups.append(register(m, f"group_{group}", choose(place, words[first:][: 1 << _GROUP_BITS]), blank=True))
        upper = delay_line(m, "which_group", wanted[_GROUP_BITS:], 2)[-1] if len(groups) > 1 else Const(0)
        m.d.sync += self.word.eq(choose(upper, groups))
        return m


def selected(m: Module, name: str, key: Value, words: Mapping[int, Value], width: int) -> Value:
    """The output of a new `WordSelector` among `words`, by their keys. Equal words share an input."""
    distinct: dict[object, tuple[int, Value]] = {}
    numbers = {}
    for place, word in words.items():
        identity = ("constant", word.value) if isinstance(word, Const) else id(word)
        numbers[place] = distinct.setdefault(identity, (len(distinct), word))[0]
    m.submodules[name] = selector = WordSelector(len(key), width, numbers)
    m.d.comb += selector.key.eq(key)
    m.d.comb += [getattr(selector, f"word_{number}").eq(word) for number, word in distinct.values()]
    return selector.word
