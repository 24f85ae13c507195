"""What a core solves and how, as plain text for the top of its Verilog and for its README."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from optigate.hdl.verilog.text import plain
from optigate.problem.problem import Problem

_LISTED = 6  # Numbers of an array that are written out. A longer one is given by its range.
_SIGNS = str.maketrans(
    {
        "∇": "grad ",
        "∂": "d ",
        "√": "sqrt",
        "‖": "|",
        "½": "1/2 ",
        "ũ": "u~",
        "⁺": "^+",
        "⁻": "^-",
        "¹": "1",
        "²": "^2",
        "₁": "1",
    }
)


def spelt_out(equation: str) -> str:
    """With ASCII for its signs. One that the Verilog writer cannot spell either gets its Unicode name."""
    text = equation.translate(_SIGNS)
    return "".join(c if c.isascii() or plain(c) != "?" else f"<{unicodedata.name(c, '').lower()}>" for c in text)


def _numbers(value: Any) -> str:
    """A bound or a range's end: an expression as it was written, or numbers in brief."""
    if isinstance(value, str):
        return value
    flat = np.ravel(np.asarray(value, dtype=np.float64))
    if len(set(flat.tolist())) == 1:
        return f"{flat[0]:.6g}"
    if len(flat) <= _LISTED:
        return f"[{', '.join(f'{number:.6g}' for number in flat)}]"
    return f"[{len(flat)} numbers from {flat.min():.6g} to {flat.max():.6g}]"


def _declared(name: str, shape: Sequence[int], low: Any, high: Any) -> str:
    text = f"{name}[{', '.join(map(str, shape))}]" if shape else name
    if low is not None:
        text += f", at least {_numbers(low)}"
    if high is not None:
        text += f", at most {_numbers(high)}"
    return text


def _statement(problem: Problem) -> Iterator[tuple[str, list[str]]]:
    yield problem.objective_key, [text for text in (problem.minimize, problem.maximize) if text]
    yield "subject to", list(problem.subject_to)
    yield "outputs", list(problem.outputs or ())
    variables = problem.variables.items()
    yield "variables", [_declared(name, problem.shapes[name], given.min, given.max) for name, given in variables]
    parameters = problem.parameters.items()
    yield "parameters", [_declared(name, problem.inputs[name].shape, p.min, p.max) for name, p in parameters]
    constants = [
        _declared(name, value.shape, None, None) if np.ndim(value) else f"{name} = {_numbers(value)}"
        for name, value in problem.constants.items()
    ]
    yield "constants", [", ".join(constants)] if constants else []
    yield "time", [f"t, sampled every {problem.time.sample:g}"] if problem.time else []


def problem_statement(problem: Problem) -> list[str]:
    """The problem in the user's own expressions, one to a line."""
    return [
        f"{'' if index else key:<12}{' '.join(text.split())}"
        for key, texts in _statement(problem)
        for index, text in enumerate(texts)
    ]


def _node_lines(nodes: Sequence[dict[str, Any]]) -> list[str]:
    rows = [("node", "entries", "phase", "format", "is")]
    rows += [(node["name"], str(node["size"]), node["phase"], node["format"], node["meaning"]) for node in nodes]
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    return ["  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def header_comment(problem: Problem, network: str, equations: Sequence[str], nodes: Sequence[dict[str, Any]]) -> str:
    """The problem, the network's `equations` and the format of each node."""
    sections = {
        f"The problem {' '.join(problem.name.split())}:": problem_statement(problem),
        f"The network {network}:": list(map(spelt_out, equations)),
        "The nodes. SQ(i, f) is signed and UQ(i, f) unsigned, with i integer bits and f fraction bits:": _node_lines(
            nodes
        ),
    }
    return "\n\n".join("\n".join([title, *(f"  {line}" for line in lines)]) for title, lines in sections.items())
