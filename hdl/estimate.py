"""A core's cost on an ECP5, from its schedule alone. The weights are fitted to Yosys by benchmarks/cost_model.py."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from optigate.fixedpoint.format import bits_for
from optigate.hdl.core.datapath import OPERAND_COPY_LANES
from optigate.hdl.schedule.schedule import Schedule
from optigate.hdl.schedule.tasks import Operand, Unit, View, banks_of

from .units import kernels

LUTS_PER = {
    "core": 111.0,
    "adder": 1.82,
    "limit": 0.53,
    "compare": 0.09,
    "select": 0.45,
    "mux": 0.88,
    "sum": 2.24,
    "drain": 1.02,
    "rom": 0.02,
    "memory": 1.23,
    "shifter": 2.58,
    "coefficient": 0.11,
}


@dataclass(frozen=True, order=True)
class Cost:
    dsps: int
    luts: int

    @property
    def area(self) -> int:
        """In LUTs. A DSP block counts as 200, which is about what its product would take in logic."""
        return self.luts + 200 * self.dsps


class _Tally:
    """Counts the bits of each kind of logic."""

    def __init__(self, schedule: Schedule) -> None:
        self._slots = schedule.mapping.slots
        self.bits: dict[str, float] = defaultdict(float, core=1.0)
        self._banks = {slot: bank for bank in banks_of(schedule.tasks) if not bank.flat for slot in bank.slots}
        ports: dict[tuple[str, int], list[Operand]] = defaultdict(list)
        work: dict[int, list[object]] = defaultdict(list)
        sums: dict[int, int] = defaultdict(int)
        drains: dict[tuple[int, int, int], int] = defaultdict(int)
        for task in schedule.tasks:
            if isinstance(task, Unit):
                self._unit(task)
                continue
            if task.drains:
                stages = task.first_lane, len(task.banks), len(task.drains)
                drains[stages] = max(drains[stages], self._width(View(task.banks[0].slots[0])))
            for beat in task.beats:
                for lane in range(len(beat.a[0])):
                    number = task.first_lane + lane
                    work[number] += [(task.phase, beat.time), *(cycle[lane] for cycle in (*beat.a, *beat.b))]
                    ports["b", number] += [cycle[lane] for cycle in beat.b]
                    ports[("bus", beat.bus) if task.bus_depth else ("a", number)] += [cycle[lane] for cycle in beat.a]
                    if len(beat.levels) > 1:
                        width = self._width(View(task.banks[lane].slots[0])) - beat.levels[-1] * (
                            schedule.budget.bits - 1
                        )
                        sums[number] = max(sums[number], width)
        # Synthesis merges lanes that always multiply the same things, unless they are kept apart.
        kinds: set[object] = set()
        for number, sequence in work.items():
            a, b = set(ports.get(("a", number), ())), set(ports["b", number])
            wired = len(a) == len(b) == 1
            kinds.add(frozenset(a | b) if wired else number if len(work) > OPERAND_COPY_LANES else tuple(sequence))
        self.dsps = len(kinds)
        for operands in ports.values():
            self._port(operands)
            constants = [operand for operand in operands if isinstance(operand, int)]
            if len(set(constants)) > 1:
                self.bits["coefficient"] += (
                    bits_for(min(constants), max(constants)) * min(len(constants) ** 0.5, 4) * (schedule.length < 64)
                )
        self.bits["sum"] = sum(sums.values())
        self.bits["drain"] = sum(width * (lanes - count) for (_, lanes, count), width in drains.items())

    def _width(self, operand: Operand) -> int:
        return 0 if isinstance(operand, int) else bits_for(*self._slots.bounds(operand)) - operand.shift

    def _port(self, operands: Iterable[Operand]) -> None:
        sources = {(self._banks.get(o.slot, o.slot), o[1:]): self._width(o) for o in operands if isinstance(o, View)}
        self.bits["mux"] += sum(sources.values()) - max(sources.values(), default=0)
        self.bits["memory"] += sum(
            w for (bank, _), w in sources.items() if not isinstance(bank, int) and len(bank.slots) > 1
        )

    def _unit(self, unit: Unit) -> None:
        for column in zip(*unit.rows, strict=True):
            self._port(column)
        kernel, row = unit.kernel, unit.rows[0]
        widths = [self._width(operand) for operand in row]
        out = self._width(View(unit.bank.slots[0])) if unit.bank else 0
        match kernel:
            case kernels.Adder() if kernel is kernels.COPY:
                self.bits["select"] += widths[0] * unit.name.endswith(".start")
            case kernels.Adder():
                lows = sorted(o.shift if isinstance(o, View) else (o & -o).bit_length() - 1 for o in row)
                span = bits_for(*kernel.bounds) - (lows[1] if len(lows) > 1 else 0)
                self.bits["adder"] += span * (len(row) > 1 or kernel.signs[0] < 0)
                if op := kernel.finish:
                    self.bits["adder"] += out * (op.drop > 0 and op.rounding in ("zero", "even"))
                    self.bits["limit"] += out * (
                        kernel.bounds[0] >> op.drop < op.least or kernel.bounds[1] >> op.drop > op.most
                    )
            case kernels.Projection():
                self.bits["compare"] += max(widths) * (kernel.below + kernel.above)
                self.bits["select"] += sum(widths)
            case kernels.Moving():
                self.bits["compare"] += widths[0]
            case kernels.Rom():
                self.bits["rom"] += len(kernel.table) * out * (len(kernel.table) * out < 2400)
            case kernels.SegmentFinder() | kernels.OffsetFinder() | kernels.OctaveFinder():
                self.bits["shifter"] += widths[0]
            case _:
                self.bits["select"] += max(widths) / (1 if isinstance(kernel, kernels.Choice) else 3)


def logic_bits(schedule: Schedule) -> dict[str, float]:
    return dict(_Tally(schedule).bits)


def estimate(schedule: Schedule) -> Cost:
    tally = _Tally(schedule)
    return Cost(tally.dsps, round(sum(LUTS_PER[kind] * bits for kind, bits in tally.bits.items())))
