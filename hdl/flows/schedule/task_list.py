"""The tasks of a program while it is being mapped."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from optigate.fixedpoint.flows.program import Program
from optigate.hdl.flows.units.kernels import Kernel
from optigate.reference.flows.simulate.step import Phase

from .folding import Folding
from .tasks import Bank, Operand, Slots, Task, Unit, View


class TaskList:
    """The tasks so far. `ready` estimates when each slot is known, so that adders take early ones first."""

    def __init__(self, program: Program, folding: Folding) -> None:
        self.folding = folding
        self.slots = Slots(program.low.tolist(), program.high.tolist())
        self.tasks: list[Task] = []
        self.ready: dict[int, int] = defaultdict(int)
        self._banks: dict[int, list[int]] = {}
        vectors = [state.slots for state in program.states] + [op.out for op in program.operations]
        for vector in vectors:
            for bank in folding.dealt(vector.tolist()):
                self._banks |= dict.fromkeys(bank, bank)

    def bank_of(self, slot: int) -> int:
        """The first slot of the bank that holds `slot` in the loop. Slots with the same one share a read port."""
        return self._banks.get(slot, [slot])[0]

    def is_folded(self, slot: int) -> bool:
        """Whether `slot` is a row of a memory, rather than a register of its own."""
        return len(self._banks.get(slot, ())) > 1

    def time_of(self, operands: Iterable[Operand]) -> int:
        """The estimated cycle in which all of `operands` are known."""
        return max((self.ready[operand.slot] for operand in operands if isinstance(operand, View)), default=0)

    def add_unit(
        self, name: str, phase: Phase, kernel: Kernel, rows: list[tuple[Operand, ...]], out: list[int]
    ) -> None:
        """A unit that writes the slots `out`, one for each row of operands."""
        read_at_once = out[0] in self._banks and not self.is_folded(out[0])
        unit = Unit(name, phase, kernel, rows, Bank(name, out, flat=read_at_once))
        self.tasks.append(unit)
        for row, slot in zip(rows, out, strict=True):
            self.ready[slot] = self.time_of(row) + unit.latency
