"""Names for nodes, and what each computes in the words of the problem and the network."""

from __future__ import annotations

from collections.abc import Sequence

from optigate.graph.nodes import Apply, Clip, Feedback, Linear, Named, Node, Product, Source

from .usage import Usage, bare

_KINDS = {Linear: "sum", Product: "product", Clip: "clip"}
_LONGEST = 60


def node_names(usage: Usage) -> dict[Node, str]:
    """A different name for each stored node. Parameters and states keep theirs."""
    step, stored = usage.step, usage.stored()
    wanted: dict[Node, str] = {node: node.name for node in stored if isinstance(node, Source)}
    for node in usage.phases:
        if isinstance(node, Named):
            wanted.setdefault(bare(node), node.name)
    for register in step.registers:
        wanted.setdefault(bare(register.update), f"{register.state.name}_next")
        wanted.setdefault(bare(register.start), f"{register.state.name}_start")
    for root, name in ((step.answer, "answer"), (step.slack, "slack"), (step.pivots, "pivots")):
        wanted.setdefault(bare(root), name)
    names: dict[Node, str] = {}
    taken: set[str] = set()
    for node in stored:
        stem = wanted.get(node) or (node.function.name if isinstance(node, Apply) else _KINDS.get(type(node), "choice"))
        name, number = stem if node in wanted else f"{stem}1", 1
        while name in taken:
            number += 1
            name = f"{stem}{number}"
        taken.add(names.setdefault(node, name))
    return names


def meanings(usage: Usage, names: dict[Node, str], columns: Sequence[str]) -> dict[Node, str]:
    """A short formula for each stored node. Entries of the state `x` take the user's names, `columns`."""
    short: dict[Node, str] = {}
    full: dict[Node, str] = {}

    def entry(node: Node, index: int) -> str:
        if isinstance(node, Source) and node.role == "state" and node.name == "x" and index < len(columns):
            return columns[index]
        return short[node] if node.size == 1 else f"{short[node]}[{index}]"

    for node in usage.phases:
        operands = [short[operand] for operand in node.operands]
        if isinstance(node, Source | Named | Feedback):
            full[node] = short[node] = node.name
            if isinstance(node, Source) and node.role == "state" and node.name == "x" and len(columns) <= 6:
                full[node] = ", ".join(columns)
            continue
        if isinstance(node, Linear):
            text = _linear(node, [entry(node.operands[o], int(c - node.offsets[o])) for o, c in _few(node)], operands)
        elif isinstance(node, Product):
            text = "·".join(operands)
        else:
            head = str(node.function) if isinstance(node, Apply) else type(node).__name__.lower()
            text = f"{head}({', '.join(operands)})"
        full[node] = text if len(text) <= 2 * _LONGEST else text[: 2 * _LONGEST - 3] + "..."
        wrapped = f"({text})" if isinstance(node, Linear) and " " in text else text
        short[node] = wrapped if len(wrapped) <= _LONGEST else names.get(node, "...")
    return {node: full[node] for node in names}


def _few(node: Linear) -> list[tuple[int, int]]:
    return list(zip(node.owners, node.columns, strict=True)) if node.size == 1 and len(node.weights) <= 5 else []


def _linear(node: Linear, entries: list[str], operands: list[str]) -> str:
    def times(weight: float, text: str) -> str:
        return text if weight == 1 else f"-{text}" if weight == -1 else f"{weight:.4g}·{text}"

    parts = [times(weight, text) for weight, text in zip(node.weights, entries, strict=False)]
    for position, text in enumerate(() if entries else operands):
        weights = node.weights[node.owners == position]
        uniform = len(weights) <= node.size and (weights == weights[0]).all()
        parts.append(times(weights[0], text) if uniform else f"matrix·{text}")
    if node.bias.any() or not parts:
        parts.append(f"{node.bias[0]:.4g}" if len(set(node.bias.tolist())) == 1 else "constant")
    return " + ".join(parts).replace("+ -", "- ")
