"""From the integer program to tasks: rows of units, and beats of multiplier lanes. Nothing has a cycle yet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from optigate.fixedpoint.flows import program as ops
from optigate.fixedpoint.flows.program import Operation, Program, State, Sum
from optigate.hdl.flows.units import kernels
from optigate.reference.flows.simulate.step import LOOP, Phase

from .folding import Folding
from .products import Budget
from .sums import Spreads, SumMapper
from .task_list import TaskList
from .tasks import Alarm, Bank, Operand, Products, Slots, Task, Unit, View, operands_of

_FEW_ONCE = 8  # The set-up and read-out may use this many multipliers even if the loop needs fewer.
_SPARE_ONCE = 8  # They may also use one more for every this many of the loop's widest product.


@dataclass(frozen=True, kw_only=True)
class Mapping:
    """All the work of a program.

    Attributes:
        tasks: The units and products, each after those whose results it reads.
        slots: The bounds of the program's slots, and of the partial sums that the tasks add.
        states: The banks of each state, by its name.
        threshold: The slot of the stop threshold.
        answer: What the output ports show.
        streamed: Whether a dense product sets the pace of the loop; see `Folding`.
        once_multipliers: The lanes that the set-up and the read-out may use.
    """

    tasks: list[Task]
    slots: Slots
    states: dict[str, list[Bank]]
    threshold: int
    answer: list[Operand]
    streamed: bool
    once_multipliers: int


def map_program(program: Program, budget: Budget, spreads: Spreads) -> Mapping:
    """The tasks that run `program` within `budget`."""
    work = TaskList(program, Folding.of(program, budget))
    sums = SumMapper(work, budget, spreads)
    threshold = work.slots.new((0, program.threshold.most))
    _wire_fields(work.slots, program)
    _map_phases(work, sums, program, LOOP, budget.multipliers)
    once_multipliers = min(budget.multipliers, _wanted_once(work.tasks)) if work.tasks else budget.multipliers
    _map_phases(work, sums, program, (Phase.SETUP, Phase.READOUT), once_multipliers)
    _map_checks(work, program, threshold)
    states = _map_states(work, program)
    answer = _map_answer(work, program)
    return Mapping(
        tasks=work.tasks,
        slots=work.slots,
        states=states,
        threshold=threshold,
        answer=answer,
        streamed=work.folding.streamed,
        once_multipliers=once_multipliers,
    )


def _wire_fields(slots: Slots, program: Program) -> None:
    """A bit field needs no unit: it is a view of its operand."""
    for op in program.operations:
        if isinstance(op, ops.Field):
            for out, slot in zip(op.out.tolist(), op.operands[0].tolist(), strict=True):
                source = slots.operand(slot)
                if isinstance(source, View):
                    slots.alias(out, source.part(op.low, op.bits))
                else:
                    slots.low[out] = slots.high[out] = source >> op.low & (1 << op.bits) - 1


def _wanted_once(loop: Sequence[Task]) -> int:
    """The lanes for the set-up and the read-out: hardly more than the loop has anyway."""
    lanes = Counter[str]()
    for task in loop:
        if isinstance(task, Products):
            lanes[task.name] += len(task.banks)
    widest = max(lanes.values(), default=0)
    return max(_FEW_ONCE, widest + widest // _SPARE_ONCE)


def _map_phases(work: TaskList, sums: SumMapper, program: Program, phases: Sequence[Phase], multipliers: int) -> None:
    work.ready.clear()
    for op in program.operations:
        if op.phase not in phases or isinstance(op, ops.Field):
            continue
        if isinstance(op, Sum):
            sums.map(op, multipliers)
        else:
            _map_entrywise(work, op)


def _map_entrywise(work: TaskList, op: Operation) -> None:
    shifts = op.shifts if isinstance(op, ops.Project | ops.Choose) else (0,) * len(op.operands)
    columns = list(zip(op.operands, shifts, strict=True))
    for entries in work.folding.dealt(range(len(op.out)), op.phase):
        rows = [tuple(work.slots.operand(int(slots[entry]), shift) for slots, shift in columns) for entry in entries]
        work.add_unit(op.name, op.phase, _kernel(work.slots, op, rows), rows, op.out[entries].tolist())


def _kernel(slots: Slots, op: Operation, rows: list[tuple[Operand, ...]]) -> kernels.Kernel:
    match op:
        case ops.Project():
            below = any(slots.bounds(value)[0] < slots.bounds(lower)[1] for value, lower, _ in rows)
            above = any(slots.bounds(value)[1] > slots.bounds(upper)[0] for value, _, upper in rows)
            return kernels.Projection(below, above)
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
    raise TypeError(f"the hardware has no unit for the operation {type(op).__name__}")


def _map_checks(work: TaskList, program: Program, threshold: int) -> None:
    """The units that only raise a flag: the stop test, feasibility, definiteness and the inputs' ranges."""

    def watch(name: str, phase: Phase, kernel: kernels.Kernel, slots: list[int], alarm: Alarm, *more: Operand) -> None:
        if slots:
            for entries in work.folding.dealt(slots, phase):
                rows = [(work.slots.operand(slot), *more) for slot in entries]
                work.tasks.append(Unit(name, phase, kernel, rows, None, alarm))

    for residual in program.residuals:
        kernel = kernels.Moving(-residual.shift)
        watch("moving", Phase.TEST, kernel, residual.slots.tolist(), Alarm.MOVING, View(threshold))
    watch("slack", Phase.SETUP, kernels.Negative(), program.slack.tolist(), Alarm.INFEASIBLE)
    watch("pivot", Phase.UPDATE, kernels.Negative(), program.pivots.tolist(), Alarm.INDEFINITE)
    for port in program.inputs:
        for slot, least, most in zip(port.slots.tolist(), *port.accepts.tolist(), strict=True):
            if least > port.format.least or most < port.format.most:
                watch(f"{port.name}.range", Phase.SETUP, kernels.Outside(least, most), [slot], Alarm.OVERFLOW)


def _map_states(work: TaskList, program: Program) -> dict[str, list[Bank]]:
    """The banks of each state, with the units that write them in the set-up and in each step.

    A unit whose results only a state takes writes that state itself. Otherwise a copy does.
    """
    banks = {
        state.name: [Bank(f"state_{state.name}", part, state=True) for part in work.folding.dealt(state.slots.tolist())]
        for state in program.states
    }
    state_rows = {slot: row for listed in banks.values() for bank in listed for row, slot in enumerate(bank.slots)}
    read = {view.slot for task in work.tasks for view in operands_of(task)} | set(program.answer.slots.tolist())
    takers = Counter(slot for state in program.states for slot in state.update.tolist())
    makers = {
        tuple(task.bank.slots): task
        for task in work.tasks
        if isinstance(task, Unit) and task.bank and task.phase == Phase.UPDATE
    }
    for state in program.states:
        for bank, entries in zip(banks[state.name], work.folding.dealt(range(len(state.slots))), strict=True):
            updates = state.update[entries].tolist()
            maker = makers.get(tuple(updates))
            private = all(slot not in read and takers[slot] == 1 for slot in updates)
            if maker and private and maker.kernel.latency == 1 and _aligned(maker.rows, state_rows):
                maker.bank = bank
            else:
                _copy_into(work, state, bank, updates, state_rows)
            starts = _copied(work.slots, state.start[entries].tolist())
            work.tasks.append(Unit(f"{state.name}.start", Phase.SETUP, kernels.COPY, starts, bank))
    return banks


def _copied(slots: Slots, sources: list[int]) -> list[tuple[Operand, ...]]:
    return [(slots.operand(slot),) for slot in sources]


def _aligned(rows: list[tuple[Operand, ...]], state_rows: dict[int, int]) -> bool:
    """Whether each row reads only the same row of any state, so that no write can overtake a read."""
    return all(
        state_rows.get(operand.slot, index) == index
        for index, row in enumerate(rows)
        for operand in row
        if isinstance(operand, View)
    )


def _copy_into(work: TaskList, state: State, bank: Bank, updates: list[int], state_rows: dict[int, int]) -> None:
    rows = _copied(work.slots, updates)
    if not _aligned(rows, state_rows):
        held = [work.slots.new(work.slots.bounds(row[0])) for row in rows]
        work.add_unit(f"{state.name}.held", Phase.UPDATE, kernels.COPY, rows, held)
        rows = [(View(slot),) for slot in held]
    work.tasks.append(Unit(f"{state.name}.next", Phase.UPDATE, kernels.COPY, rows, bank))


def _map_answer(work: TaskList, program: Program) -> list[Operand]:
    """The ports show every entry at once, so entries that lie in memories are copied to registers."""
    answer = [work.slots.operand(slot) for slot in program.answer.slots.tolist()]
    folded = [index for index, entry in enumerate(answer) if isinstance(entry, View) and work.is_folded(entry.slot)]
    if not folded:
        return answer
    for entries in work.folding.dealt(folded):
        out = [work.slots.new(work.slots.bounds(answer[index])) for index in entries]
        rows: list[tuple[Operand, ...]] = [(answer[index],) for index in entries]
        work.tasks.append(Unit("result", Phase.READOUT, kernels.COPY, rows, Bank("result", out, flat=True)))
        for index, slot in zip(entries, out, strict=True):
            answer[index] = View(slot)
    return answer
