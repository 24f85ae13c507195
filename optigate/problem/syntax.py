"""The text of an expression as a Python syntax tree, with hints for the habits of MATLAB and of paper."""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Container

from optigate.support import limits
from optigate.support.errors import OptigateError

_TYPOGRAPHY = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
    | {"^": "**", "²": "**2", "³": "**3", "\u200b": "", "\ufeff": "", "′": "'", "’": "'"}
)
_COMMENT_OR_QUOTED_NAME = re.compile(r"(`[^`\r\n]+`)|#[^\r\n]*")
_LINE_CONTINUATION = re.compile(r"\\[ \t]*(?=[\r\n])")
_NAME = re.compile(r"`([^`]+)`|[^\W\d][^\W²³]*")
_TOKEN = re.compile(
    r"(?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?)|(?P<name>[^\W\d]\w*)|(?P<text>'\w+'(?![\w(])|\"\w+\")"
    r"|[<>=!]=|=[<>]|\S"
)
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")

# Python builds a sum as a tree that is as deep as the sum is long, and gives up at a few thousand terms. So after
# this many terms the sum goes on behind `JOIN`, an operator that binds more loosely and that users cannot write.
_RUN = 100
JOIN = ast.BitOr

_QUOTED_CHARACTERS = 50  # Of an expression, in a message.


class Syntax:
    """`tree` is the parsed text. `declared` holds the names that the problem declares."""

    def __init__(self, text: str, declared: Container[str]) -> None:
        if not isinstance(text, str):
            raise OptigateError(f"expected an expression in quotes, found {text!r}")
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise OptigateError(f"the expression is longer than {limits.EXPRESSION_CHARACTERS:,} characters")
        self._declared = declared
        self._aliases: dict[str, str] = {}
        self._originals: dict[str, str] = {}
        text = _COMMENT_OR_QUOTED_NAME.sub(lambda match: match.group(1) or "", text)
        text = _NAME.sub(self._alias, _LINE_CONTINUATION.sub("", text))
        text = " ".join(text.translate(_TYPOGRAPHY).split())
        if not text:
            raise OptigateError("the expression is empty")
        self.tree = self._parse(self._as_python(text))

    def _alias(self, match: re.Match[str]) -> str:
        """A stand-in for a declared name that Python would reject or change, such as `lambda` and `µ`."""
        name = match.group(1) or match.group()
        awkward = keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name
        if not match.group(1) and not (awkward and name in self._declared):
            return name
        alias = self._aliases.setdefault(name, f"_quoted{len(self._aliases)}_")
        self._originals[alias] = name
        return alias

    def restore(self, text: str) -> str:
        """`text` as the user wrote it."""
        text = text.replace(" | +", " + ").replace(" | -", " - ")
        return re.sub(r"_quoted\d+_", lambda match: self._originals.get(match.group(), match.group()), text)

    def quote(self, tree: ast.expr) -> str:
        """A part of the expression, for a message."""
        try:
            text = self.restore(ast.unparse(tree))
        except RecursionError:
            return "the expression"
        return text if len(text) <= _QUOTED_CHARACTERS else text[: _QUOTED_CHARACTERS - 3] + "..."

    def _as_python(self, text: str) -> str:
        """`text` with a lone `=` as a comparison, and its long sums cut into runs."""
        terms = [0]  # In the present run, for each bracket that is open.
        previous: re.Match[str] | None = None

        def rewritten(token: re.Match[str]) -> str:
            nonlocal previous
            before, previous = previous, token
            word = token.group()
            follows_value = before is not None and (bool(before.lastgroup) or before.group() in _CLOSING)
            self._check_habits(before if follows_value else None, token)
            if word in _OPENING:
                if len(terms) > limits.EXPRESSION_DEPTH:
                    raise OptigateError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep")
                terms.append(0)
            elif word in _CLOSING and len(terms) > 1:
                terms.pop()
            elif word in ("+", "-") and follows_value:
                terms[-1] += 1
                if terms[-1] % _RUN == 0:
                    return f" | {word}"
            elif word == "=":
                names_argument = len(terms) > 1 and re.search(r", ?\w+ ?$", text[: token.start()][-40:])
                return "=" if names_argument else "=="
            return word

        return _TOKEN.sub(rewritten, text)

    def _check_habits(self, value: re.Match[str] | None, token: re.Match[str]) -> None:
        """Refuses `|x|`, `x'` and `2x` with a hint. `value` is the token before, if that ends a value."""
        word = token.group()
        if word == "|":
            raise OptigateError("'|' is no operator; write abs(x) for |x|, and norm(x) for ||x||")
        if value is None:
            return
        left = self.restore(value.group())
        if word.startswith("'") or (word == "." and token.string.startswith("'", token.end())):
            name = left if value.lastgroup == "name" else "x"
            raise OptigateError(f"write {name}.T for the transpose {name}', and '@' for a matrix product")
        if keyword.iskeyword(word) or keyword.iskeyword(value.group()):
            return
        is_call = word == "(" and value.lastgroup == "name"
        if token.lastgroup == "name" or (word == "(" and not is_call):
            right = self.restore(word)
            hexadecimal = left == "0" and re.fullmatch("[xX][0-9a-fA-F]+", word) and word not in self._declared
            if not hexadecimal:
                raise OptigateError(f"an operator is missing between {left!r} and {right!r}; write {left}*{right}")

    def _parse(self, text: str) -> ast.expr:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(text, mode="eval").body
        except SyntaxError as error:
            near = self.restore(text[max((error.offset or 1) - 20, 0) :][:40])
            raise OptigateError(f"cannot read the expression near {near!r}: {error.msg}") from None
        except (RecursionError, MemoryError, ValueError):
            raise OptigateError("the expression is nested too deeply; use vectors and sum()") from None
