"""Lines, comments and names in a Verilog file."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping

from optigate.hdl.names import VERILOG_KEYWORDS, spelt

COLUMNS = 120
INDENT = "  "
_SYMBOLS = str.maketrans({"·": "*", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "±": "+/-", "∞": "inf"})
# A comment that begins with one of these is an order to some tool.
_DIRECTIVE = re.compile(
    r"\s*(verilator|synopsys|synthesis|pragma|cadence|ambit|altera|exemplar|xilinx|synplify|coverage)", re.IGNORECASE
)


def plain(text: str) -> str:
    """One line of printable ASCII that is only text inside a comment."""
    spelled = "".join(spelt(c) for c in unicodedata.normalize("NFC", text).translate(_SYMBOLS))
    line = re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", spelled)).rstrip()
    line = line.replace("*/", "* /").replace("/*", "/ *")
    if _DIRECTIVE.match(line):
        line = f"- {line}"
    return f"{line} ." if line.endswith("\\") else line


def comment_lines(text: str, indent: str = "") -> list[str]:
    """`text` as line comments. Its own lines stay, and long ones wrap."""
    lines = []
    for line in text.splitlines():
        hanging = " " * (len(line) - len(line.lstrip())) + INDENT * line.startswith(" ")
        wrapped = textwrap.wrap(line, COLUMNS - len(indent) - len("// "), subsequent_indent=hanging) or [""]
        lines += [f"{indent}// {plain(part)}".rstrip() for part in wrapped]
    return lines


def code_lines(code: str, indent: str, comment: str = "") -> list[str]:
    """One statement, broken at spaces if it is long. A comment stands beside it if there is room, and else above."""
    if comment and len(line := f"{indent}{code}  // {plain(comment)}") <= COLUMNS:
        return [line]
    lines = comment_lines(comment, indent)
    if len(indent) + len(code) <= COLUMNS:
        return [*lines, indent + code]
    return lines + packed(code.split(" "), indent, indent + 2 * INDENT)


def packed(words: Iterable[str], first_indent: str, indent: str) -> list[str]:
    """As many of `words` on each line as fit."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + len(word) < COLUMNS:
            lines[-1] += f" {word}"
        else:
            lines.append((indent if lines else first_indent) + word)
    return lines


def setting(value: object) -> str:
    """The value of a parameter or an attribute."""
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
    if isinstance(value, int | float):
        return repr(value + 0)
    raise TypeError(f"a Verilog parameter is a number or a text, not {type(value).__name__}")


def attributes_text(attributes: Mapping[str, object]) -> str:
    """With a space after it, if there are any."""
    listed = [name if value == 1 else f"{name} = {setting(value)}" for name, value in attributes.items()]
    return f"(* {', '.join(listed)} *) " if listed else ""


class Namespace:
    """Hands out legal identifiers, each once, and as near to the wanted one as it can."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)
        self._counts = Counter[str]()

    def new(self, wanted: str) -> str:
        stem = re.sub(r"[\W_]+", "_", wanted, flags=re.ASCII).strip("_") or "node"
        if stem[0].isdigit():
            stem = f"n{stem}"
        name = f"{stem}_" if stem in VERILOG_KEYWORDS else stem
        while name in self._taken:
            self._counts[stem] += 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name)
        return name
