"""Phases of a program as a pipeline that takes a new case in every cycle."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from collections.abc import Mapping as Table
from typing import Any, NamedTuple

from amaranth import Cat, Const, Elaboratable, Module, Signal, Value

from optigate.hdl.block import register
from optigate.hdl.flows.schedule.mapping import Mapping
from optigate.hdl.flows.schedule.products import limbs_of
from optigate.hdl.flows.schedule.tasks import Alarm, Operand, Products, Slots, Unit, View
from optigate.hdl.flows.units.kernels import shape_for
from optigate.hdl.names import Names
from optigate.reference.flows.simulate.step import Phase

from .cycles import kind_of
from .operands import viewed
from .parts import Parts, take_operands

VALID = "valid"  # The key of the bit that marks a stage which holds a case.
_ADDENDS = 3  # Partial products that one stage adds.


class _Timed(NamedTuple):
    value: Value
    stage: int


class _PartialProduct(NamedTuple):
    a: Operand
    b: Operand
    shift: int

    @property
    def factors(self) -> frozenset[Operand]:
        return frozenset((self.a, self.b))

    def needs_multiplier(self, slots: Slots) -> bool:
        """A product by a power of two or by a single bit is plain logic."""
        if isinstance(self.b, int) and abs(self.b).bit_count() == 1:
            return False
        return all(shape_for(*slots.bounds(factor)).width > 1 for factor in (self.a, self.b))


def _partial_products(a: Operand, b: Operand, slots: Slots, bits: int) -> list[_PartialProduct]:
    return [
        _PartialProduct(x, y, (i + j) * (bits - 1))
        for i, x in enumerate(limbs_of(a, slots, bits))
        for j, y in enumerate(limbs_of(b, slots, bits))
        if y != 0
    ]


def _factors(task: Products) -> Iterable[tuple[Operand, Operand]]:
    """A spatial mapping has one product on each lane."""
    return zip(task.beats[0].a[0], task.beats[0].b[0], strict=True)


def multipliers_in(mapping: Mapping, phase: Phase, bits: int) -> int:
    """The DSP blocks of `bits` by `bits` that a pipeline has for one phase."""
    products = [
        partial
        for task in mapping.tasks
        if isinstance(task, Products) and task.phase == phase
        for a, b in _factors(task)
        for partial in _partial_products(a, b, mapping.slots, bits)
    ]
    return len({product.factors for product in products if product.needs_multiplier(mapping.slots)})


class Pipeline(Elaboratable):  # type: ignore[misc]
    """Every task has its own hardware, and delay lines bring each operand to its stage.

    `values` holds each slot, and whatever else travels with a case, with the stage where it appears. A product that
    is wider than a multiplier of `bits` bits is the sum of several.
    """

    def __init__(self, kind: str, description: str, mapping: Mapping, bits: int, given: Table[Hashable, Value]) -> None:
        self.kind = kind
        self.description = description
        self.m = Module()
        self.values: dict[Hashable, _Timed] = {key: _Timed(value, 0) for key, value in given.items()}
        self._mapping = mapping
        self._bits = bits
        self._parts = Parts(self.m, Names(), mapping.tasks)
        self._delay_lines: dict[int, list[Value]] = {}

    def elaborate(self, platform: Any) -> Module:
        return self.m

    @property
    def depth(self) -> int:
        return max(timed.stage for timed in self.values.values())

    def add(self, key: str, value: Value, stage: int, **options: Any) -> Value:
        """Let `value`, which is known in `stage`, travel on from the next."""
        held = self._register(key, value, **options)
        self.values[key] = _Timed(held, stage + 1)
        return held

    def at(self, key: Hashable, stage: int) -> Value:
        return self._delayed(self.values[key], stage, resets=key == VALID)

    def operand(self, operand: Operand, stage: int) -> Value:
        if isinstance(operand, int):
            return Const(operand)
        return viewed(self.at(operand.slot, stage), operand)

    def run(self, phase: Phase) -> None:
        """Build a phase. Its flags are gathered under (alarm, phase), and states change at its end."""
        states: dict[Hashable, _Timed] = {}
        flags: dict[Alarm, list[_Timed]] = defaultdict(list)
        products: dict[frozenset[Operand], _Timed] = {}
        for task in self._mapping.tasks:
            if task.phase == phase and isinstance(task, Products):
                self._products(task, products)
            elif task.phase == phase and isinstance(task, Unit):
                self._unit(task, states if task.commits else self.values, flags[task.alarm])
        self.values |= states
        for alarm in Alarm:
            self.values[alarm, phase] = self._gathered(f"{phase.value}_{alarm.value}", flags[alarm])
        self._parts.attach()

    def _register(self, name: str, value: Value, **options: Any) -> Signal:
        return register(self.m, self._parts.names.new(name), value, **options)

    def _delayed(self, timed: _Timed, stage: int, *, resets: bool = False) -> Value:
        if isinstance(timed.value, Const):
            return timed.value
        line = self._delay_lines.setdefault(id(timed.value), [timed.value])
        while len(line) <= stage - timed.stage:
            name = f"{getattr(timed.value, 'name', 'input')}_at_{timed.stage + len(line)}"
            line.append(self._register(name, line[-1], reset_less=not resets))
        return line[stage - timed.stage]

    def _stage_of(self, operands: Iterable[Operand]) -> int:
        return max((self.values[operand.slot].stage for operand in operands if isinstance(operand, View)), default=0)

    def _products(self, task: Products, known: dict[frozenset[Operand], _Timed]) -> None:
        slots = self._mapping.slots
        for (a, b), bank in zip(_factors(task), task.banks, strict=True):
            label = self._parts.label(bank)
            stage = self._stage_of((a, b)) + 1  # A multiplier's operands come straight from registers.
            terms = []
            for partial in _partial_products(a, b, slots, self._bits):
                if partial.factors not in known:
                    x, y = (self._narrowed(factor, stage) for factor in (partial.a, partial.b))
                    known[partial.factors] = _Timed(self._register(f"{label}_product", x * y), stage + 1)
                terms.append(known[partial.factors].value.shift_left(partial.shift))
            stage += 1
            while len(terms) > 1:
                groups = [terms[first : first + _ADDENDS] for first in range(0, len(terms), _ADDENDS)]
                terms = [self._register(f"{label}_sum", sum(group[1:], group[0])) for group in groups]
                stage += 1
            whole = Signal(shape_for(*slots.bounds(View(bank.slots[0]))), name=self._parts.names.new(label))
            self.m.d.comb += whole.eq(terms[0])
            self.values[bank.slots[0]] = _Timed(whole, stage)

    def _narrowed(self, operand: Operand, stage: int) -> Value:
        """An operand without the bits that its bounds rule out, which might not fit a multiplier."""
        value = self.operand(operand, stage)
        shape = shape_for(*self._mapping.slots.bounds(operand))
        if len(value) <= shape.width:
            return value
        return value[: shape.width].as_signed() if shape.signed else value[: shape.width]

    def _unit(self, unit: Unit, results: dict[Hashable, _Timed], flags: list[_Timed]) -> None:
        names = self._parts.names
        label = self._parts.label(unit.bank or unit)
        stage = self._stage_of(unit.rows[0])
        _, block = self._parts.block(f"{kind_of(unit)}_{label}", kind_of(unit), unit.kernel.describe())
        operands = take_operands(block, unit.kernel, [self.operand(operand, stage) for operand in unit.rows[0]])
        value, flag = unit.kernel.build(block.m, operands)
        if unit.bank:
            slot = unit.bank.slots[0]
            shape = shape_for(*self._mapping.slots.bounds(View(slot)))
            held = block.give("q", register(block.m, names.new(label), value, shape=shape))
            results[slot] = _Timed(held, stage + unit.kernel.latency)
        if flag is not None:
            flags.append(_Timed(block.give("flag", register(block.m, names.new(f"{label}_flag"), flag)), stage + 1))

    def _gathered(self, name: str, flags: list[_Timed]) -> _Timed:
        """Whether any of `flags` is set. Each joins in its own stage."""
        gathered = _Timed(Const(0), 0)
        for stage in sorted({flag.stage for flag in flags}):
            joining = Cat(flag.value for flag in flags if flag.stage == stage)
            gathered = _Timed(self._register(name, self._delayed(gathered, stage) | joining.any()), stage + 1)
        return gathered
