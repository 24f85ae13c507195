"""Expressions in Python syntax, parsed into graphs. Nothing in them is ever executed."""

from __future__ import annotations

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from optigate.reference.graph.algebra import add, apply, concatenate, constant, lift, power, product, total
from optigate.reference.graph.nodes import Linear, Node, ordered
from optigate.reference.support import limits
from optigate.reference.support.errors import OptigateError, unknown

from .tensor import Tensor, common_shape, describe, matmul

FUNCTIONS = ("sum", "prod", "abs", "sqrt", "exp", "log", "sin", "cos", "tanh")
_TYPOGRAPHY = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
    | {"^": "**", "²": "**2", "³": "**3", "\u200b": "", "\ufeff": ""}
)
_RELATIONS: dict[type[ast.cmpop], str] = {ast.Eq: "==", ast.LtE: "<=", ast.GtE: ">="}


class Parser:
    """Reads one expression, in which `scope` gives the names their values."""

    def __init__(self, text: str, scope: Mapping[str, Tensor]) -> None:
        if not isinstance(text, str):
            raise OptigateError(f"expected an expression in quotes, found {text!r}")
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise OptigateError(f"the expression is longer than {limits.EXPRESSION_CHARACTERS:,} characters")
        self._scope = dict(scope)
        self._aliases: dict[str, str] = {}
        text = self._alias_names(text).translate(_TYPOGRAPHY)
        text = re.sub(r"(?<![<>=!])=(?![=<>])", "==", " ".join(text.split()))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._tree = ast.parse(text, mode="eval").body
        except SyntaxError as error:
            near = self._restore(text[max((error.offset or 1) - 20, 0) :][:40])
            raise OptigateError(f"cannot read the expression near {near!r}: {error.msg}") from None
        except (RecursionError, MemoryError, ValueError):
            raise OptigateError("the expression is nested too deeply; use vectors and sum()") from None

    def _alias_names(self, text: str) -> str:
        """Stand in for declared names that Python would reject or change, such as `lambda` and `µ`."""

        def alias(match: re.Match[str]) -> str:
            name = match.group(1) or match.group()
            awkward = keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name
            if match.group(1) or (awkward and name in self._scope):
                return self._aliases.setdefault(name, f"_quoted{len(self._aliases)}_")
            return name

        return re.sub(r"`([^`]+)`|[^\W\d][^\W²³]*", alias, text)

    def _restore(self, text: str) -> str:
        for name, alias in self._aliases.items():
            text = text.replace(alias, name)
        return text

    def _quote(self, tree: ast.expr) -> str:
        try:
            text = self._restore(ast.unparse(tree))
        except RecursionError:
            return "the expression"
        return text if len(text) <= 50 else text[:47] + "..."

    def value(self) -> Tensor:
        return self._checked(self._tree)

    def relations(self) -> list[tuple[Tensor, str, Tensor]]:
        """The comparisons of `a <= b <= c`, each with its sides broadcast to one shape."""
        tree = self._tree
        if not isinstance(tree, ast.Compare):
            raise OptigateError("a constraint needs '==', '<=' or '>='")
        trees = [tree.left, *tree.comparators]
        sides = [self._checked(side) for side in trees]
        found = []
        for index, operator in enumerate(tree.ops):
            if type(operator) not in _RELATIONS:
                raise OptigateError("only '==', '<=' and '>=' compare; a strict inequality has no optimum")
            left, right = sides[index : index + 2]
            shape = common_shape(left, right, (self._quote(trees[index]), self._quote(trees[index + 1])))
            left, right = (Tensor(shape, side.spread(shape)) for side in (left, right))
            found.append((left, _RELATIONS[type(operator)], right))
        return found

    def _checked(self, tree: ast.expr) -> Tensor:
        with np.errstate(all="ignore"):
            tensor = self._read(tree, 0)
        for node in ordered([tensor.node]):
            if isinstance(node, Linear):
                bad = np.isnan(node.bias) if node is tensor.data else ~np.isfinite(node.bias)
                if bad.any() or not np.isfinite(node.weights).all():
                    raise OptigateError(
                        f"{self._quote(tree)} is not finite: look for a division by zero, an infinite "
                        "constant, or the log or root of a negative constant"
                    )
        return tensor

    def _read(self, tree: ast.expr, depth: int) -> Tensor:
        if depth > limits.EXPRESSION_DEPTH:
            raise OptigateError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep")
        match tree:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return Tensor.of(float(number) if abs(number) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(self._restore(name))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                inner = self._read(tree.operand, depth + 1)
                return Tensor(inner.shape, -inner.data) if isinstance(sign, ast.USub) else inner
            case ast.BinOp():
                return self._chain(tree, depth)
            case ast.Attribute(attr="T"):
                return self._read(tree.value, depth + 1).transposed()
            case ast.Subscript():
                return self._subscript(tree, depth)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, tree, depth)
            case ast.List(elts=[_, *_]):
                entries = [self._read(entry, depth + 1) for entry in tree.elts]
                if len({entry.shape for entry in entries}) > 1 or len(entries[0].shape) > 1:
                    raise OptigateError(f"{self._quote(tree)} is neither a vector nor a matrix")
                return Tensor((len(entries), *entries[0].shape), concatenate([e.node for e in entries]))
        raise OptigateError(
            f"{self._quote(tree)} is not allowed; use numbers, names, + - * / ** @, .T, indexing and "
            + ", ".join(FUNCTIONS)
        )

    def _name(self, name: str) -> Tensor:
        if name in self._scope:
            return self._scope[name]
        if name in ("pi", "π"):
            return Tensor.of(math.pi)
        if name == "t":
            raise OptigateError("unknown name 't'; time needs a [time] table")
        raise unknown("name", name, self._scope)

    def _chain(self, tree: ast.BinOp, depth: int) -> Tensor:
        """Walk a + b - c ... down its left side in a loop, so that a long sum is not a deep one."""
        links: list[ast.BinOp] = []
        first: ast.expr = tree
        while isinstance(first, ast.BinOp):
            links.append(first)
            first = first.left
        value = self._read(first, depth + 1)
        pending: list[Node] = []  # Scalar terms, added in one go.
        for link in reversed(links):
            right = self._read(link.right, depth + 1)
            if isinstance(link.op, ast.Add | ast.Sub) and not value.shape and not right.shape:
                pending.append(right.node if isinstance(link.op, ast.Add) else -right.node)
                continue
            if pending:
                value, pending = Tensor((), add(value.node, *pending)), []
            value = self._binary(link, value, right)
        return Tensor((), add(value.node, *pending)) if pending else value

    def _binary(self, tree: ast.BinOp, left: Tensor, right: Tensor) -> Tensor:
        names = self._quote(tree.left), self._quote(tree.right)
        if isinstance(tree.op, ast.MatMult):
            return matmul(left, right, names)
        shape = common_shape(left, right, names)
        if (kept := _sparse_binary(tree.op, left, right)) is not None:
            return kept
        a, b = left.spread(shape), right.spread(shape)
        match tree.op:
            case ast.Add():
                return Tensor(shape, a + b)
            case ast.Sub():
                return Tensor(shape, a - b)
            case ast.Mult():
                return Tensor(shape, a * b)
            case ast.Div():
                return Tensor(shape, a / b)
            case ast.Pow():
                return Tensor(shape, _power(a, b))
        raise OptigateError(f"{self._quote(tree)}: only + - * / ** and @ are allowed")

    def _call(self, name: str, tree: ast.Call, depth: int) -> Tensor:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        if len(tree.args) != 1 or tree.keywords:
            raise OptigateError(f"{name}() takes one argument")
        inner = self._read(tree.args[0], depth + 1)
        if name in ("sum", "prod"):
            return Tensor((), total(inner.node) if name == "sum" else product(inner.node))
        return Tensor(inner.shape, power(inner.node, 0.5) if name == "sqrt" else apply(name, inner.node))

    def _subscript(self, tree: ast.Subscript, depth: int) -> Tensor:
        inner = self._read(tree.value, depth + 1)

        def whole(part: ast.expr | None) -> Any:
            if part is None:
                return None
            if isinstance(part, ast.Slice):
                return slice(whole(part.lower), whole(part.upper), whole(part.step))
            value = constant(self._read(part, depth + 1).node)
            if value is None or value.size != 1 or not abs(value[0]) < 1e9 or value[0] % 1:
                raise OptigateError(f"{self._quote(tree)}: an index must be a whole number")
            return int(value[0])

        index = tuple(map(whole, tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice]))
        try:
            picked = inner.rearranged(lambda places: places[index])
        except (IndexError, ValueError, TypeError):
            picked = None
        if picked is None or not picked.node.size:
            raise OptigateError(
                f"{self._quote(tree)} is out of range: {self._quote(tree.value)} has "
                f"{describe(inner.shape)}, and indexing starts at 0"
            )
        return picked


def _sparse_binary(operator: ast.operator, left: Tensor, right: Tensor) -> Tensor | None:
    """Sums and multiples of sparse constants, which stay sparse."""
    held = [not isinstance(side.data, Node) for side in (left, right)]
    if all(held) and left.shape == right.shape and isinstance(operator, ast.Add | ast.Sub):
        return Tensor.of(left.data + right.data if isinstance(operator, ast.Add) else left.data - right.data)
    matrix, other = (left, right) if held[0] else (right, left)
    if any(held) and not other.shape and (factor := constant(other.node)) is not None:
        if isinstance(operator, ast.Mult):
            return Tensor.of(matrix.data * factor[0])
        if isinstance(operator, ast.Div) and held[0]:
            return Tensor.of(matrix.data * (1 / factor[0]))
    return None


def _power(base: Node, exponent: Node) -> Node:
    known, fixed = constant(exponent), constant(base)
    if known is None:
        return apply("exp", exponent * apply("log", base))
    if fixed is not None:
        return lift(fixed**known)
    if not (np.abs(known) <= 64).all():
        raise OptigateError("an exponent must lie between -64 and 64")
    if (known == known[0]).all():
        return power(base, float(known[0]))
    return concatenate([power(base[index], float(entry)) for index, entry in enumerate(known)])
