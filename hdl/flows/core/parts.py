"""The instances in a core's top module, with their names and their order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from amaranth import Const, Module, Shape, Value, signed

from optigate.hdl.block import Block, register
from optigate.hdl.flows.schedule.tasks import Bank, Task, Unit, banks_of
from optigate.hdl.flows.units.kernels import Adder, Kernel, Projection
from optigate.hdl.names import Names
from optigate.reference.flows.simulate.step import Phase

from .cycles import remark_on

_Place = tuple[int, int, int]  # In the Verilog: by phase, then by node, then by entry.
_SHARED = (-1, 0, 0)  # The place of what serves many tasks: in front of them all.


class Parts:
    """Makes the blocks under `m`. They are built as they are needed, and `attach` lists them in the tasks' order."""

    def __init__(self, m: Module, names: Names, tasks: Sequence[Task]) -> None:
        self.m = m
        self.names = names
        self._order: dict[Task, _Place] = {}
        first_of_name: dict[str, int] = {}
        for index, task in enumerate(tasks):
            self._order[task] = list(Phase).index(task.phase), first_of_name.setdefault(task.name, index), index
        self._blocks: list[tuple[_Place, str, Block]] = []
        labelled: list[Bank | Unit] = list(dict.fromkeys(banks_of(tasks)))
        labelled += [task for task in tasks if isinstance(task, Unit) and not task.bank]
        self._alike = Counter(item.name for item in labelled)
        seen = Counter[str]()
        self._numbers: dict[Bank | Unit, int] = {}
        for item in labelled:
            self._numbers[item] = seen[item.name]
            seen[item.name] += 1

    def label(self, item: Bank | Unit) -> str:
        """The name of its node, and its number if the node has several."""
        return item.name if self._alike[item.name] == 1 else f"{item.name}_{self._numbers[item]}"

    def block(self, name: str, kind: str, description: str, task: Task | None = None) -> tuple[str, Block]:
        """A new block with the name of its instance. It belongs to `task`, or else serves many."""
        block = Block(self.m, kind, description, remark_on(task) if task else "")
        instance = self.names.new(name)
        self._blocks.append((self._order[task] if task else _SHARED, instance, block))
        return instance, block

    def delayed(self, name: str, value: Value) -> Value:
        """`value` a cycle later, on a wire called `name`."""
        _, block = self.block(f"register_{name}", "pipeline_register", "A delay of one cycle.")
        return block.give("q", register(block.m, self.names.new(name), block.take("d", value)))

    def attach(self) -> None:
        """Make submodules of the blocks so far."""
        for _, instance, block in sorted(self._blocks, key=lambda entry: entry[0]):
            self.m.submodules[instance] = block
        self._blocks.clear()


def take_operands(block: Block, kernel: Kernel, operands: Sequence[Value]) -> list[Value]:
    """The operands as inputs of `block`. Constants get one width, so that units which differ in them stay equal."""
    widest = max(len(operand) + (not operand.shape().signed) for operand in operands)

    def shape_of(operand: Value) -> Shape:
        return (
            signed(widest) if isinstance(operand, Const) and isinstance(kernel, Adder | Projection) else operand.shape()
        )

    return [block.take(port, value, shape_of(value)) for port, value in zip(kernel.ports, operands, strict=False)]
