"""From the integer program to units and multiplier beats."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from optigate.fixedpoint import program as ops
from optigate.fixedpoint.program import Operation, Program, State, Sum
from optigate.hdl.units import kernels
from optigate.reference.simulate.step import LOOP, Phase

from .folding import Folding
from .products import Budget, Layout, Pair
from .tasks import Alarm, Bank, Operand, Products, Slots, Task, Unit, View

_FEW_ONCE = 8  # The set-up and read-out may use this many multipliers even if the loop needs fewer.


@dataclass(frozen=True)
class _Column:
    """One operand of an adder, for each of its rows. `time` estimates when it is ready."""

    sign: int
    operands: list[Operand]
    time: int


def _with_constants(columns: list[_Column], constants: list[int]) -> list[_Column]:
    """Constants go in the free low bits of an operand if they fit, and else in a column of their own."""
    for index, column in enumerate(columns):
        views = [operand for operand in column.operands if isinstance(operand, View)]
        fits = len(views) == len(constants) and all(0 <= constants[0] < 1 << view.shift for view in views)
        if column.sign > 0 and fits and len(set(constants)) == 1:
            filled = _Column(1, [view._replace(fill=constants[0]) for view in views], column.time)
            return [*columns[:index], filled, *columns[index + 1 :]]
    return [_Column(1, list(constants), -1), *columns] if any(constants) or not columns else columns


class Mapping:
    """`tasks` is all the work. `threshold` is the slot of the stop threshold, and `answer` what the outputs show."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self.program, self.budget = program, budget
        self.slots = Slots(program.low.tolist(), program.high.tolist())
        self.tasks: list[Task] = []
        self.threshold = self.slots.new((0, program.threshold.most))
        self.folding = Folding(program, budget)
        self._ready: dict[int, int] = defaultdict(int)
        self._homes: dict[int, tuple[int, int]] = {}
        self.states = {
            state.name: [
                Bank(f"state_{state.name}", slots, probed=True) for slots in self.folding.dealt(state.slots.tolist())
            ]
            for state in program.states
        }
        self._state_rows = {s: row for banks in self.states.values() for b in banks for row, s in enumerate(b.slots)}
        for vector in (*(state.slots for state in program.states), *(op.out for op in program.operations)):
            self._homes |= {s: (slots[0], len(slots)) for slots in self.folding.dealt(vector.tolist()) for s in slots}
        for op in program.operations:
            if isinstance(op, ops.Field):
                for out, slot in zip(op.out.tolist(), op.operands[0].tolist(), strict=True):
                    source = self.slots.operand(slot)
                    if isinstance(source, View):
                        self.slots.alias(out, source.part(op.low, op.bits))
                    else:
                        self.slots.low[out] = self.slots.high[out] = source >> op.low & (1 << op.bits) - 1
        self._layout = Layout(self.slots, budget, lambda slot: self._homes.get(slot, slot))
        self._map_phases(LOOP, budget.multipliers)
        widths = Counter[str]()
        for task in self.tasks:
            widths[task.name] += len(task.banks) if isinstance(task, Products) else 0
        self.once_multipliers = min(budget.multipliers, max(_FEW_ONCE, max(widths.values(), default=0) * 9 // 8))
        self._map_phases((Phase.SETUP, Phase.READOUT), self.once_multipliers)
        self._map_checks()
        self._map_states()
        self.answer = self._map_answer()

    def _time(self, operands: Sequence[Operand]) -> int:
        return max((self._ready[operand.slot] for operand in operands if isinstance(operand, View)), default=0)

    def _unit(
        self, name: str, phase: Phase, kernel: kernels.Kernel, rows: list[tuple[Operand, ...]], out: list[int]
    ) -> None:
        flat = self._homes.get(out[0]) == (out[0], 1)
        self.tasks.append(unit := Unit(name, phase, kernel, rows, Bank(name, out, flat)))
        for row, slot in zip(rows, out, strict=True):
            self._ready[slot] = self._time(row) + unit.latency

    def _map_phases(self, phases: Sequence[Phase], multipliers: int) -> None:
        self._ready.clear()
        for op in self.program.operations:
            if op.phase in phases and isinstance(op, Sum):
                self._map_sum(op, multipliers)
            elif op.phase in phases and not isinstance(op, ops.Field):
                shifts = getattr(op, "shifts", (0, 0))
                for entries in self.folding.dealt(range(len(op.out)), op.phase):
                    rows = [
                        tuple(
                            self.slots.operand(int(slots[i]), s) for slots, s in zip(op.operands, shifts, strict=False)
                        )
                        for i in entries
                    ]
                    self._unit(op.name, op.phase, self._kernel(op, rows), rows, op.out[entries].tolist())

    def _kernel(self, op: Operation, rows: list[tuple[Operand, ...]]) -> kernels.Kernel:
        match op:
            case ops.Project():
                ends = [[self.slots.bounds(operand) for operand in row] for row in rows]
                pairs = ((1, 0), (0, 2))
                return kernels.Projection(*(any(row[i][1] > row[j][0] for row in ends) for i, j in pairs))
            case ops.Choose():
                return kernels.Choice()
            case ops.Octave():
                return kernels.OctaveFinder(op.bits)
            case ops.Segment():
                return kernels.SegmentFinder(op.low, op.bits)
            case ops.Offset():
                return kernels.OffsetFinder(op.low, op.bits)
            case ops.Lookup():
                return kernels.Rom(op.table.tolist())
        raise TypeError(f"the hardware has no {type(op).__name__}")

    def _map_sum(self, op: Sum, multipliers: int) -> None:
        constants = [(1 << op.drop) >> 1 if op.rounding == "nearest" else 0] * len(op.out)
        addends: list[list[tuple[int, View]]] = [[] for _ in op.out]
        groups: dict[tuple[int, int], dict[int, list[Pair]]] = defaultdict(lambda: defaultdict(list))
        arrays = (op.rows, *op.operands, op.weights, op.shifts)
        for row, first, second, weight, shift in zip(*(array.tolist() for array in arrays), strict=True):
            a, b = sorted(map(self.slots.operand, (first, second)), key=lambda operand: isinstance(operand, int))
            if isinstance(a, int) and isinstance(b, int):
                constants[row] += a * b * weight << shift
            elif isinstance(a, View) and b != 0:
                groups[shift, 1 if isinstance(b, int) else weight][row].append(
                    (a, b * weight if isinstance(b, int) else b)
                )
        pace = self.folding.units(len(op.out), op.phase) if self.folding.streamed else None
        for (shift, sign), rows in groups.items():
            simple = [isinstance(b, int) and abs(b).bit_count() == 1 for chain in rows.values() for _, b in chain]
            if all(simple) or (len(rows) < 4 and len(simple) < 32):
                for row, chain in list(rows.items()):
                    shifted = [(a, b) for a, b in chain if isinstance(b, int) and abs(b).bit_count() == 1]
                    addends[row] += [
                        (1 if b > 0 else -1, a._replace(shift=shift + b.bit_length() - 1)) for a, b in shifted
                    ]
                    rows[row] = [pair for pair in chain if pair not in shifted]
                rows = {row: chain for row, chain in rows.items() if chain}
            for task, sums in self._layout.lay_out(op.name, op.phase, rows, multipliers, pace) if rows else ():
                self.tasks.append(task)
                time = self._time([o for beat in task.beats for cycle in (*beat.a, *beat.b) for o in cycle])
                for row, slot in sums.items():
                    self._ready[slot] = time + task.bus_depth + task.beats[0].latency + task.wait(0)
                    addends[row].append((sign, View(slot, shift=shift)))
        for entries in self.folding.dealt(range(len(op.out)), op.phase):
            self._add(op, [addends[i] for i in entries], [constants[i] for i in entries], op.out[entries].tolist())

    def _add(self, op: Sum, addends: list[list[tuple[int, View]]], constants: list[int], out: list[int]) -> None:
        """A tree that takes its operands in the order in which they are ready."""
        columns = []
        for sign in (1, -1):
            rows = [sorted((v for s, v in row if s == sign), key=lambda v: -self._ready[v.slot]) for row in addends]
            for k in range(max(map(len, rows))):
                operands: list[Operand] = [row[k] if k < len(row) else 0 for row in rows]
                columns.append(_Column(sign, operands, self._time(operands)))
        columns = _with_constants(columns, constants)
        low, high = self._hull(self._totals(columns))
        limits = low >> op.drop < op.least or high >> op.drop >= op.most
        last = 1 if op.drop and op.rounding in ("zero", "even") else 2 if limits else 3
        while len(columns) > last:
            columns.sort(key=lambda column: column.time)
            take = 3 if len(columns) > 2 and (len(columns) > last + 1 or columns[2].time <= columns[1].time) else 2
            taken, columns = columns[:take], columns[take:]
            sign = max(column.sign for column in taken)
            taken = [_Column(column.sign * sign, column.operands, column.time) for column in taken]
            partial = [self.slots.new(bounds) for bounds in self._totals(taken)]
            self._adder(f"{op.name}.sum", op.phase, taken, partial, None)
            views: list[Operand] = [View(slot) for slot in partial]
            columns.append(_Column(sign, views, self._time(views)))
        self._adder(op.name, op.phase, columns, out, op)

    def _totals(self, columns: list[_Column]) -> list[tuple[int, int]]:
        ends = [[sorted(c.sign * end for end in self.slots.bounds(o)) for o in c.operands] for c in columns]
        return [(sum(e[0] for e in row), sum(e[1] for e in row)) for row in zip(*ends, strict=True)]

    @staticmethod
    def _hull(bounds: list[tuple[int, int]]) -> tuple[int, int]:
        return min(low for low, _ in bounds), max(high for _, high in bounds)

    def _adder(self, name: str, phase: Phase, columns: list[_Column], out: list[int], finish: Sum | None) -> None:
        kernel = kernels.Adder(tuple(c.sign for c in columns), self._hull(self._totals(columns)), finish)
        self._unit(name, phase, kernel, list(zip(*(c.operands for c in columns), strict=True)), out)

    def _watch(
        self, name: str, phase: Phase, kernel: kernels.Kernel, slots: list[int], alarm: Alarm, *more: Operand
    ) -> None:
        for entries in self.folding.dealt(slots, phase) if slots else ():
            self.tasks.append(Unit(name, phase, kernel, [(self.slots.operand(s), *more) for s in entries], None, alarm))

    def _map_checks(self) -> None:
        program = self.program
        for residual in program.residuals:
            kernel = kernels.Moving(-residual.shift)
            self._watch("moving", Phase.TEST, kernel, residual.slots.tolist(), Alarm.MOVING, View(self.threshold))
        self._watch("slack", Phase.SETUP, kernels.Negative(), program.slack.tolist(), Alarm.INFEASIBLE)
        self._watch("pivot", Phase.UPDATE, kernels.Negative(), program.pivots.tolist(), Alarm.INDEFINITE)
        for port in program.inputs:
            for slot, least, most in zip(port.slots.tolist(), *port.accepts.tolist(), strict=True):
                if least > port.format.least or most < port.format.most:
                    self._watch(f"{port.name}.range", Phase.SETUP, kernels.Outside(least, most), [slot], Alarm.OVERFLOW)

    def _map_states(self) -> None:
        """A unit whose results only a state takes writes that state itself. Otherwise a copy does."""
        program = self.program
        read = {o.slot for task in self.tasks for o in operands_of(task)} | set(program.answer.slots.tolist())
        wanted = Counter(slot for state in program.states for slot in state.update.tolist())
        makers = {
            tuple(t.bank.slots): t for t in self.tasks if isinstance(t, Unit) and t.bank and t.phase == Phase.UPDATE
        }
        for state in program.states:
            for bank, entries in zip(self.states[state.name], self.folding.dealt(range(len(state.slots))), strict=True):
                updates = state.update[entries].tolist()
                maker = makers.get(tuple(updates))
                private = all(slot not in read and wanted[slot] == 1 for slot in updates)
                if maker and private and maker.kernel.latency == 1 and self._aligned(maker.rows):
                    maker.bank = bank
                else:
                    self._commit(state, bank, [(self.slots.operand(slot),) for slot in updates])
                starts: list[tuple[Operand, ...]] = [
                    (self.slots.operand(slot),) for slot in state.start[entries].tolist()
                ]
                self.tasks.append(Unit(f"{state.name}.start", Phase.SETUP, kernels.COPY, starts, bank))

    def _aligned(self, rows: list[tuple[Operand, ...]]) -> bool:
        """Whether each row reads only the same row of any state, so that no write can overtake a read."""
        return all(
            self._state_rows.get(o.slot, i) == i for i, row in enumerate(rows) for o in row if isinstance(o, View)
        )

    def _commit(self, state: State, bank: Bank, rows: list[tuple[Operand, ...]]) -> None:
        if not self._aligned(rows):
            held = [self.slots.new(self.slots.bounds(row[0])) for row in rows]
            self._unit(f"{state.name}.held", Phase.UPDATE, kernels.COPY, rows, held)
            rows = [(View(slot),) for slot in held]
        self.tasks.append(Unit(f"{state.name}.next", Phase.UPDATE, kernels.COPY, rows, bank))

    def _map_answer(self) -> list[Operand]:
        answer = [self.slots.operand(slot) for slot in self.program.answer.slots.tolist()]
        folded = [i for i, o in enumerate(answer) if isinstance(o, View) and self._homes.get(o.slot, (0, 1))[1] > 1]
        for entries in self.folding.dealt(folded) if folded else ():
            out = [self.slots.new(self.slots.bounds(answer[i])) for i in entries]
            self.tasks.append(
                Unit(
                    "result",
                    Phase.READOUT,
                    kernels.COPY,
                    [(answer[i],) for i in entries],
                    Bank("result", out, flat=True),
                )
            )
            for i, slot in zip(entries, out, strict=True):
                answer[i] = View(slot)
        return answer


def operands_of(task: Task) -> list[View]:
    rows = task.rows if isinstance(task, Unit) else [cycle for beat in task.beats for cycle in (*beat.a, *beat.b)]
    return [operand for row in rows for operand in row if isinstance(operand, View)]
