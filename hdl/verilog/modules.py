"""The text of one module."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from .expressions import ExpressionWriter, literal, select_text, shape_text
from .scopes import Assignment, Branch, Decision, Domain, ForeignInstance, Port, Scope, Statement, initial_value, only
from .text import INDENT, Namespace, attributes_text, code_lines, comment_lines, packed, setting
from .values import Expression, Memory, Net, Operation, resized


@dataclass(frozen=True)
class Child:
    """A submodule whose module has been written."""

    scope: Scope
    module: str
    ports: Sequence[Port]


def nets_in(values: Iterable[Expression]) -> dict[Net, None]:
    """The nets that `values` read, in the order of their first use."""
    nets: dict[Net, None] = {}
    seen: set[Expression] = set()
    pending = list(values)[::-1]
    while pending:
        value = pending.pop()
        if isinstance(value, Net):
            nets[value] = None
        elif value not in seen:
            seen.add(value)
            pending += value.operands[::-1]
    return nets


def _natural_order(name: str) -> str:
    """A key by which x_2 comes before x_10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(8), name)


def _is_copy(target: Net | Memory) -> bool:
    return isinstance(target, Net) and "dont_merge" in target.attributes


class ModuleWriter:
    """Writes a scope, given all its `ports` and its written `children`.

    `names` has the identifier of each net and memory, and `instances` that of each child.
    """

    def __init__(self, scope: Scope, ports: Sequence[Port], children: Sequence[Child], reserved: Iterable[str]) -> None:
        self._scope = scope
        self._ports = ports
        self._children = children
        self._registers = scope.registers()
        self._wires = dict(scope.wires)
        self._read = nets_in(scope.expressions())
        self._namespace = Namespace([*reserved, *(port.name for port in ports)])
        self.names: dict[Net | Memory, str] = {port.net: port.name for port in ports}
        self.instances = [self._namespace.new(child.scope.name) for child in children]
        self._state_names: dict[tuple[Net, int], str] = {}
        self._writer = ExpressionWriter(scope.expressions(), self.names, self._state_names, self._namespace.new)

    def text(self) -> str:
        """All from the list of ports to `endmodule`."""
        nets = self._local_nets()
        self._tie_off(nets)
        connections = self._direct_connections(nets)
        local = [net for net in nets if net not in connections]
        self._name(local)
        feeding = {port.net for child in self._children for port in child.ports} & set(local)
        sections = [
            self._states(),
            self._declarations(local),
            *map(self._memory, self._scope.memories),
            self._assigns([net for net in self._wires if net not in feeding]),
            *(lines for domain in self._scope.clocked for lines in self._processes(domain)),
            *map(self._foreign, self._scope.foreign),
            *self._instances(connections),
        ]
        body = "\n\n".join("\n".join(lines) for lines in sections if lines)
        return "(\n" + "\n".join(self._port_list()) + f"\n);\n{body}\nendmodule\n"

    def _local_nets(self) -> list[Net]:
        nets = dict.fromkeys(self._scope.driven()) | self._read
        connected = {port.net: None for child in self._children for port in child.ports}
        for net in list(self._wires):  # An FSM has a nameless wire for each state, whether anything asks or not.
            if not net.name and net not in self._read and net not in connected and net not in self.names:
                del nets[net], self._wires[net]
        return [net for net in nets | connected if net not in self.names]

    def _tie_off(self, local: Sequence[Net]) -> None:
        """A net that nothing drives has its initial value."""
        driven = {*self._scope.driven(), *(p.net for child in self._children for p in child.ports if p.output)}
        for net in (*local, *(port.net for port in self._ports if port.output)):
            if net not in driven:
                self._wires[net] = initial_value(net)

    def _direct_connections(self, local: Sequence[Net]) -> dict[Net, Expression]:
        """A wire that only takes wiring or one gate's output to one child needs no name."""
        takers = Counter(port.net for child in self._children for port in child.ports)
        connections = {}
        for net in local:
            value = self._wires.get(net)
            if value is None or takers[net] != 1 or net in self._read or net.attributes or net.comment:
                continue
            if not isinstance(value, Operation) or value.width == net.width == 1:
                connections[net] = resized(self._wires.pop(net), net.width)
        return connections

    def _name(self, local: Sequence[Net]) -> None:
        """A net that has only the name of a child's port is named after the child too, once the others have theirs."""
        prefixed: dict[Net, str] = {}
        for instance, child in zip(self.instances, self._children, strict=True):
            for port in child.scope.ports:
                if port.net.name.replace("__", "_") == port.name:
                    prefixed[port.net] = f"{instance}_{port.name}"
        for memory in self._scope.memories:
            self.names[memory] = self._namespace.new(memory.name)
        for net in sorted(local, key=lambda net: net in prefixed):
            self.names[net] = self._namespace.new(prefixed.get(net, net.name))
        for net in self._registers:
            self._state_names |= {(net, code): self._namespace.new(name.upper()) for code, name in net.states.items()}

    def _declared(self, net: Net) -> tuple[str, str]:
        """A declaration in two parts: the type, and the name with any power-up value."""
        is_register = net in self._registers
        name = self.names[net]
        if is_register and net.init is not None:
            name += f" = {self._writer.assigned(initial_value(net), net.width, net)}"
        return f"{'reg' if is_register else 'wire'} {shape_text(net.width, net.signed)}", name

    def _port_list(self) -> list[str]:
        lines = []
        for port in self._ports:
            kind, name = self._declared(port.net)
            attributes = attributes_text(port.net.attributes) if _is_copy(port.net) and port.output else ""
            separator = "" if port is self._ports[-1] else ","
            direction = "output" if port.output else "input "
            lines += code_lines(f"{attributes}{direction} {kind}{name}{separator}", INDENT, port.net.comment)
        return lines

    def _states(self) -> list[str]:
        return [
            f"{INDENT}localparam {shape_text(net.width, False)}{name} = {literal(code, net.width)};"
            for (net, code), name in self._state_names.items()
        ]

    def _declarations(self, local: Sequence[Net]) -> list[str]:
        """Wires of one shape share a declaration. A child's output has its comment in the child."""
        outputs = {port.net for child in self._children for port in child.ports if port.output}
        lines = []
        alike: dict[str, list[str]] = defaultdict(list)
        for net in local:
            kind, name = self._declared(net)
            kind = attributes_text(net.attributes) + kind
            if net in self._registers or (net.comment and net not in outputs):
                lines += code_lines(f"{kind}{name};", INDENT, net.comment)
            else:
                alike[kind].append(name)
        for kind, names in alike.items():
            lines += code_lines(f"{kind}{', '.join(sorted(names, key=_natural_order))};", INDENT)
        return lines

    def _memory(self, memory: Memory) -> list[str]:
        name = self.names[memory]
        depth = len(memory.rows)
        shape = shape_text(memory.width, False)
        lines = [f"{INDENT}{attributes_text(memory.attributes)}reg {shape}{name} [0:{depth - 1}];"]
        if not any(memory.rows) and not memory.row_comments:
            row = self._namespace.new("row")
            loop = f"for ({row} = 0; {row} < {depth}; {row} = {row} + 1)"
            return [*lines, f"{INDENT}integer {row};", f"{INDENT}initial {loop} {name}[{row}] = {memory.width}'d0;"]
        digits = -(-memory.width // 4)
        mask = (1 << memory.width) - 1
        rows = [f"{name}[{i}] = {memory.width}'h{row & mask:0{digits}x};" for i, row in enumerate(memory.rows)]
        lines.append(f"{INDENT}initial begin")
        if memory.row_comments:
            for code, comment in zip(rows, memory.row_comments, strict=True):
                lines += code_lines(code, 2 * INDENT, comment)
        else:
            lines += packed(rows, 2 * INDENT, 2 * INDENT)
        return [*lines, f"{INDENT}end"]

    def _after_their_wires(self, lines: list[str]) -> list[str]:
        """`lines`, after the declarations of any wires that their expressions added."""
        added = [line for declaration in self._writer.declarations for line in code_lines(declaration, INDENT)]
        self._writer.declarations.clear()
        return added + lines

    def _assigns(self, nets: Iterable[Net]) -> list[str]:
        lines = []
        for net in nets:
            self._writer.stem = self.names[net]
            value = self._writer.assigned(self._wires.pop(net), net.width, net)
            lines += self._after_their_wires(code_lines(f"assign {self.names[net]} = {value};", INDENT))
        return lines

    def _processes(self, domain: Domain) -> Iterator[list[str]]:
        """Yosys merges equal flip-flops whatever their wires say, unless their process is marked to be kept."""
        for copies in (False, True):
            statements = only(self._scope.clocked[domain], _is_copy if copies else lambda target: not _is_copy(target))
            if not statements:
                continue
            resets = [
                Assignment(net, 0, net.width, initial_value(net))
                for net, its_domain in self._registers.items()
                if its_domain == domain and net.resets and _is_copy(net) == copies
            ]
            events = f"{domain.edge}edge {self.names[domain.clock]}"
            if domain.reset and domain.resets_at_once:
                events += f" or posedge {self.names[domain.reset]}"
                statements = [Decision([Branch(domain.reset, resets)], statements)]
            elif domain.reset and resets:
                statements.append(Decision([Branch(domain.reset, resets)]))
            head = f"{'(* keep *) ' * copies}always @({events})"
            yield self._after_their_wires(self._block(head, statements, INDENT))

    def _block(self, head: str, body: Sequence[Statement], indent: str) -> list[str]:
        if len(body) == 1 and isinstance(body[0], Assignment):
            return code_lines(f"{head} {self._assignment(body[0])}", indent)
        lines = code_lines(f"{head} begin", indent)
        for statement in body:
            if isinstance(statement, Assignment):
                lines += code_lines(self._assignment(statement), indent + INDENT)
            elif statement.subject:
                lines += self._case(statement.subject, statement, indent + INDENT)
            else:
                lines += self._if(statement, indent + INDENT)
        return [*lines, f"{indent}end"]

    def _assignment(self, assignment: Assignment) -> str:
        target = assignment.target
        text = self._writer.stem = self.names[target]
        if assignment.address:
            text += f"[{self._writer.alone(assignment.address)}]"
        whole = assignment.width == target.width
        if not whole:
            text += select_text(assignment.low, assignment.width)
        net = target if whole and isinstance(target, Net) else None
        return f"{text} <= {self._writer.assigned(assignment.value, assignment.width, net)};"

    def _if(self, decision: Decision, indent: str) -> list[str]:
        lines: list[str] = []
        for branch in decision.branches:
            self._writer.stem = "condition"
            head = f"{'else ' * bool(lines)}if ({self._writer.alone(branch.condition)})"
            lines += self._block(head, branch.body, indent)
        if decision.otherwise:
            lines += self._block("else", decision.otherwise, indent)
        return lines

    def _case(self, subject: Expression, decision: Decision, indent: str) -> list[str]:
        self._writer.stem = "subject"
        lines = [f"{indent}case ({self._writer.alone(subject)})"]
        for branch in decision.branches:
            codes = [self._writer.code(subject, code) or literal(code, subject.width) for code in branch.codes]
            lines += self._block(f"{', '.join(codes)}:", branch.body, indent + INDENT)
        if decision.otherwise:
            lines += self._block("default:", decision.otherwise, indent + INDENT)
        else:
            lines.append(f"{indent}{INDENT}default: ;")
        return [*lines, f"{indent}endcase"]

    def _instance(self, head: str, connections: Mapping[str, str]) -> list[str]:
        listed = ", ".join(f".{port}({text})" for port, text in connections.items())
        return self._after_their_wires(code_lines(f"{head} ({listed});", INDENT))

    def _foreign(self, cell: ForeignInstance) -> list[str]:
        name = self._writer.stem = self._namespace.new(cell.name)
        settings = ", ".join(f".{key}({setting(value)})" for key, value in cell.parameters.items())
        head = attributes_text(cell.attributes) + cell.module + (f" #({settings})" if settings else "")
        connections = {port: self._writer.alone(value) for port, value in cell.inputs.items()}
        return self._instance(f"{head} {name}", connections | {port: self.names[n] for port, n in cell.outputs.items()})

    def _instances(self, direct: Mapping[Net, Expression]) -> Iterator[list[str]]:
        """Each child after the wires that feed it. Neighbours with the same remark form a group under it."""
        group: list[str] = []
        remark = ""
        for name, child in zip(self.instances, self._children, strict=True):
            if not remark or child.scope.remark != remark:
                yield group
                remark = child.scope.remark
                group = comment_lines(remark, INDENT)
            group += self._assigns([port.net for port in child.ports if port.net in self._wires])
            self._writer.stem = name
            connections = {
                port.name: self._writer.alone(direct[port.net]) if port.net in direct else self.names[port.net]
                for port in child.ports
            }
            group += self._instance(f"{child.module} {name}", connections)
        yield group
