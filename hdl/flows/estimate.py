"""A core's cost on an ECP5, from its schedule alone. The weights are fitted to Yosys by benchmarks/cost_model.py."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from optigate.fixedpoint.format import bits_for
from optigate.hdl.flows.core.control import BLOCK_WIDTH, BLOCK_WORDS
from optigate.hdl.flows.core.lanes import OPERAND_COPY_LANES
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.flows.schedule.tasks import Bank, Operand, Products, Unit, View, banks_of

from .units import kernels

_DSP_LUTS = 200  # About what a DSP block's product would take in logic.
FULLEST = 0.8  # Of a part's LUTs. The bridge needs some, and the router room.
_BLOCK_STORE = 64  # Words from which the control store is a block RAM, so that coefficients cost no logic.
_BLOCK_TABLE = 2400  # Bits from which a table is a block RAM.
_LUT_INPUTS = 4  # A coefficient's bit costs the root of its number of values, up to this.
_GATES_PER_LUT = 3  # Of a comparison with a constant.

# LUTs for each bit of each kind of logic. "core" is the sequencer, which counts once.
LUTS_PER = {
    "core": 118.0,
    "adder": 1.82,
    "limit": 0.53,
    "compare": 0.09,
    "select": 0.45,
    "mux": 0.88,
    "sum": 2.24,
    "drain": 1.02,
    "rom": 0.02,
    "memory": 1.23,
    "shifter": 1.2,
    "coefficient": 0.11,
}


@dataclass(frozen=True, order=True)
class Cost:
    """The DSP blocks, LUTs and block RAMs of a core."""

    dsps: int
    luts: int
    brams: int = 0

    @property
    def area(self) -> int:
        """The DSP blocks and LUTs together, in LUTs."""
        return self.luts + _DSP_LUTS * self.dsps

    def fits(self, luts: int, dsps: int, brams: int) -> bool:
        """Whether a part that has so many holds the core."""
        return self.luts <= FULLEST * luts and self.dsps <= dsps and self.brams <= brams


def block_rams(words: int, width: int) -> int:
    """How many block RAMs hold a memory."""
    return math.ceil(math.ceil(words / BLOCK_WORDS) * width / BLOCK_WIDTH)


def _columns(field: Sequence[int]) -> set[bytes]:
    """The bits of a field of the control word that ever change, each over its values. Equal ones are stored once."""
    width = bits_for(min(field), max(field)) if field else 0
    planes = (bytes(value >> bit & 1 for value in field) for bit in range(width))
    return {plane for plane in planes if 0 in plane and 1 in plane}


class _Tally:
    """Counts the bits of each kind of logic, and what each lane multiplies."""

    def __init__(self, schedule: Schedule) -> None:
        self.bits: dict[str, float] = defaultdict(float, core=1.0)
        self._tables = 0  # In block RAMs.
        self._selects: set[bytes] = set()  # The bits of the control word that choose a source or a row.
        self._constants: set[bytes] = set()
        self._read_ports: dict[tuple[int, ...], int] = {}  # By the slots that they read, with their widths.
        self._multiplexers: set[tuple[Operand, ...]] = set()
        self._schedule = schedule
        self._slots = schedule.mapping.slots
        self._banks = {slot: bank for bank in banks_of(schedule.tasks) if not bank.flat for slot in bank.slots}
        self._ports: dict[tuple[str, int], list[Operand]] = defaultdict(list)
        self._work: dict[int, list[object]] = defaultdict(list)
        self._coefficients: dict[tuple[object, int], list[Operand]] = defaultdict(list)  # Of all lanes, by cycle.
        self._accumulators: dict[int, int] = defaultdict(int)
        self._drains: dict[tuple[int, int, int], int] = defaultdict(int)

    @staticmethod
    def of(schedule: Schedule) -> _Tally:
        tally = _Tally(schedule)
        for task in schedule.tasks:
            if isinstance(task, Unit):
                tally._unit(task)
            else:
                tally._products(task)
        tally._lanes()
        return tally

    def dsps(self) -> int:
        """Synthesis merges lanes that always multiply the same things, unless they are kept apart."""
        distinct: set[object] = set()
        for number, sequence in self._work.items():
            a = set(self._ports.get(("a", number), ()))
            b = set(self._ports["b", number])
            if len(a) == len(b) == 1:
                distinct.add(frozenset(a | b))
            elif len(self._work) > OPERAND_COPY_LANES:
                distinct.add(number)
            else:
                distinct.add(tuple(sequence))
        return len(distinct)

    def brams(self) -> int:
        """A long schedule has the lanes' coefficients in a table of their distinct rows."""
        length = self._schedule.length
        if length <= BLOCK_WORDS:
            return self._tables + block_rams(length, len(self._selects | self._constants)) * (length >= _BLOCK_STORE)
        rows = len({tuple(row) for row in self._coefficients.values()})
        words = block_rams(length, len(self._selects) + rows.bit_length())
        return self._tables + words + block_rams(rows, len(self._constants))

    def _products(self, task: Products) -> None:
        limb = self._schedule.budget.bits - 1
        if task.drains:
            stages = task.first_lane, len(task.banks), len(task.drains)
            self._drains[stages] = max(self._drains[stages], self._width(View(task.banks[0].slots[0])))
        for beat in task.beats:
            for cycle, row in enumerate(beat.b):
                self._coefficients[task.phase, beat.time + cycle] += [b for b in row if isinstance(b, int)]
            for lane in range(len(beat.a[0])):
                number = task.first_lane + lane
                a = [cycle[lane] for cycle in beat.a]
                b = [cycle[lane] for cycle in beat.b]
                self._work[number] += [(task.phase, beat.time), *a, *b]
                self._ports["b", number] += b
                self._ports[("bus", beat.bus) if task.bus_depth else ("a", number)] += a
                if len(beat.levels) > 1:
                    width = self._width(View(task.banks[lane].slots[0])) - beat.levels[-1] * limb
                    self._accumulators[number] = max(self._accumulators[number], width)

    def _lanes(self) -> None:
        for operands in self._ports.values():
            self._port(operands)
            constants = [operand for operand in operands if isinstance(operand, int)]
            if len(set(constants)) > 1 and self._schedule.length < _BLOCK_STORE:
                width = bits_for(min(constants), max(constants))
                self.bits["coefficient"] += width * min(len(constants) ** 0.5, _LUT_INPUTS)
        self.bits["memory"] = sum(self._read_ports.values())
        self.bits["sum"] = sum(self._accumulators.values())
        self.bits["drain"] = sum(width * (lanes - count) for (_, lanes, count), width in self._drains.items())

    def _width(self, operand: Operand) -> int:
        return 0 if isinstance(operand, int) else bits_for(*self._slots.bounds(operand)) - operand.shift

    def _port(self, operands: Sequence[Operand]) -> None:
        """The multiplexer that chooses among `operands`, its read ports and its fields. Equal ones are built once."""
        if tuple(operands) in self._multiplexers:
            return
        self._multiplexers.add(tuple(operands))
        sources = [(self._banks.get(o.slot, o.slot), o[1:]) if isinstance(o, View) else None for o in operands]
        widths = dict(zip(sources, map(self._width, operands), strict=True))
        self.bits["mux"] += sum(widths.values()) - max(widths.values(), default=0)
        reads: dict[Bank, list[int]] = defaultdict(list)
        rows = []
        for operand in operands:
            if isinstance(operand, View) and (bank := self._banks.get(operand.slot)) and len(bank.slots) > 1:
                reads[bank].append(operand.slot)
                rows.append(bank.slots.index(operand.slot))
        self._read_ports |= {tuple(slots): self._width(View(slots[0])) for slots in reads.values()}
        numbers = {source: number for number, source in enumerate(widths)}
        self._selects |= _columns([numbers[source] for source in sources]) | _columns(rows)
        self._constants |= _columns([operand for operand in operands if isinstance(operand, int)])

    def _unit(self, unit: Unit) -> None:
        for column in zip(*unit.rows, strict=True):
            self._port(column)
        kernel = unit.kernel
        widths = [self._width(operand) for operand in unit.rows[0]]
        out = self._width(View(unit.bank.slots[0])) if unit.bank else 0
        match kernel:
            case kernels.Adder() if kernel is kernels.COPY:
                self.bits["select"] += widths[0] * unit.name.endswith(".start")
            case kernels.Adder():
                self._adder(kernel, unit.rows[0], out)
            case kernels.Projection():
                self.bits["compare"] += max(widths) * (kernel.below + kernel.above)
                self.bits["select"] += sum(widths)
            case kernels.Moving():
                self.bits["compare"] += widths[0]
            case kernels.Rom() if len(kernel.table) * out < _BLOCK_TABLE:
                self.bits["rom"] += len(kernel.table) * out
            case kernels.Rom():
                self._tables += block_rams(len(kernel.table), out)
            case kernels.SegmentFinder() | kernels.OffsetFinder() | kernels.OctaveFinder():
                self.bits["shifter"] += widths[0]
            case kernels.Choice():
                self.bits["select"] += max(widths)
            case kernels.Negative() | kernels.Outside():
                self.bits["select"] += max(widths) / _GATES_PER_LUT
            case _:
                raise TypeError(f"there is no cost for the unit {type(kernel).__name__}")

    def _adder(self, kernel: kernels.Adder, row: tuple[Operand, ...], out: int) -> None:
        """The carry chain starts at the second lowest of the operands' lowest bits."""
        lows = sorted(o.shift if isinstance(o, View) else (o & -o).bit_length() - 1 for o in row)
        if len(row) > 1:
            self.bits["adder"] += bits_for(*kernel.bounds) - lows[1]
        elif kernel.signs[0] < 0:
            self.bits["adder"] += bits_for(*kernel.bounds)
        if op := kernel.finish:
            low, high = kernel.bounds
            self.bits["adder"] += out * (op.drop > 0 and op.rounding in ("zero", "even"))
            self.bits["limit"] += out * (low >> op.drop < op.least or high >> op.drop > op.most)


def logic_bits(schedule: Schedule) -> dict[str, float]:
    """The bits of each kind of logic in `LUTS_PER`."""
    return dict(_Tally.of(schedule).bits)


def estimate(schedule: Schedule) -> Cost:
    tally = _Tally.of(schedule)
    luts = sum(LUTS_PER[kind] * bits for kind, bits in tally.bits.items())
    return Cost(tally.dsps(), round(luts), tally.brams())
