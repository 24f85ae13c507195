"""Expressions in Python syntax, read into graphs. Nothing in them is ever executed."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optigate.graph.algebra import add, apply, concatenate, constant, lift, power, vectorised
from optigate.graph.nodes import Clip, Linear, Node, ordered
from optigate.support import limits
from optigate.support.errors import OptigateError, located, unknown

from .calls import FUNCTIONS, Function, call
from .syntax import JOIN, Syntax
from .tensor import Tensor, common_shape, describe, matmul

_RELATIONS: dict[type[ast.cmpop], str] = {ast.Eq: "==", ast.LtE: "<=", ast.GtE: ">="}
_LARGEST_EXPONENT = 64  # A higher power of a variable has no useful range in any word.
_LARGEST_INDEX = 1e9  # Past every size, and still exact as an integer.
_LARGEST_NUMBER = 1e308  # A longer whole number has no float64, and reads as infinity.


@dataclass(frozen=True)
class _Quoted:
    """A part of an expression. Its text takes time to make, so that waits for a message that needs it."""

    syntax: Syntax
    tree: ast.expr

    def __str__(self) -> str:
        return self.syntax.quote(self.tree)


@dataclass(frozen=True)
class _Identity(Tensor):
    """A multiple of `I`, held as that single value until a square matrix beside it gives it a size."""

    def sized_by(self, other: Tensor) -> Tensor:
        if len(other.shape) != 2 or other.shape[0] != other.shape[1]:
            return self
        return Tensor(other.shape, self.spread(other.shape) * np.eye(other.shape[0]).ravel())


class Parser:
    """Reads one expression, in which `scope` gives the names their values. It may call further `functions`."""

    def __init__(self, text: str, scope: Mapping[str, Tensor], functions: Mapping[str, Function] | None = None) -> None:
        self._functions = {**FUNCTIONS, **(functions or {})}
        self._scope = scope
        self._syntax = Syntax(text, scope)

    def _quote(self, tree: ast.expr) -> _Quoted:
        return _Quoted(self._syntax, tree)

    def value(self) -> Tensor:
        """The value of an expression that is no comparison."""
        return _sized(self._checked(self._syntax.tree))

    def relations(self) -> list[tuple[Tensor, str, Tensor]]:
        """The comparisons of `a <= b <= c`, each with its sides broadcast to one shape."""
        tree = self._syntax.tree
        if not isinstance(tree, ast.Compare):
            raise OptigateError("a constraint needs '==', '<=' or '>='")
        trees = [tree.left, *tree.comparators]
        sides = [self._checked(side) for side in trees]
        found = []
        for index, operator in enumerate(tree.ops):
            if type(operator) not in _RELATIONS:
                raise OptigateError("only '==', '<=' and '>=' compare; a strict inequality has no optimum")
            left, right = _both_sized(*sides[index : index + 2])
            shape = common_shape(left, right, (self._quote(trees[index]), self._quote(trees[index + 1])))
            left, right = (Tensor(shape, side.spread(shape)) for side in (left, right))
            found.append((left, _RELATIONS[type(operator)], right))
        return found

    def _checked(self, tree: ast.expr) -> Tensor:
        """The value of `tree`, in which only a bound may be infinite."""
        with np.errstate(all="ignore"):
            tensor = self._operand(tree, 0)
        nodes = ordered([tensor.node])
        open_ends = {node.operands[2] for node in nodes if isinstance(node, Clip)}  # A maximum clips from below only.
        for node in nodes:
            if isinstance(node, Linear) and (node.operands or node not in open_ends):
                bad = np.isnan(node.bias) if node is tensor.data else ~np.isfinite(node.bias)
                if bad.any() or not np.isfinite(node.weights).all():
                    raise OptigateError(
                        f"{self._quote(tree)} is not finite: look for a division by zero, an infinite "
                        "constant, or the log or root of a negative constant"
                    )
        return tensor

    def _read(self, tree: ast.expr, depth: int) -> Tensor:
        return _sized(self._operand(tree, depth))

    def _operand(self, tree: ast.expr, depth: int) -> Tensor:
        """The value of `tree`, which may be an identity matrix that has no size yet."""
        if depth > limits.EXPRESSION_DEPTH:
            raise OptigateError(f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep")
        match tree:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return Tensor.of(float(number) if abs(number) < _LARGEST_NUMBER else math.inf)
            case ast.Constant(value="inf"):  # As CVXPY writes the order of a norm.
                return Tensor.of(math.inf)
            case ast.Name(id=name):
                return self._name(self._syntax.restore(name))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                inner = self._operand(tree.operand, depth + 1)
                return replace(inner, data=-inner.data) if isinstance(sign, ast.USub) else inner
            case ast.BinOp():
                return self._chain(tree, depth)
            case ast.Attribute(attr="T"):
                return self._read(tree.value, depth + 1).transposed()
            case ast.Subscript():
                return self._subscript(tree, depth)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(self._syntax.restore(name), tree, depth)
            case ast.Call(func=ast.Attribute(attr="reshape", value=inner_tree), keywords=[]):
                return self._reshaped(inner_tree, tree, depth)
            case ast.List(elts=[_, *_]):
                entries = [self._read(entry, depth + 1) for entry in tree.elts]
                if len({entry.shape for entry in entries}) > 1 or len(entries[0].shape) > 1:
                    raise OptigateError(f"{self._quote(tree)} is neither a vector nor a matrix")
                return Tensor((len(entries), *entries[0].shape), concatenate([e.node for e in entries]))
        raise OptigateError(
            f"{self._quote(tree)} is not allowed; use numbers, names, + - * / ** @, .T, .reshape, indexing and "
            + ", ".join(self._functions)
        )

    def _name(self, name: str) -> Tensor:
        if name in self._scope:
            return self._scope[name]
        if name in ("pi", "π"):
            return Tensor.of(math.pi)
        if name in ("inf", "Inf"):
            return Tensor.of(math.inf)
        if name == "I":
            return _Identity((), lift(1.0))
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
        value = self._operand(first, depth + 1)
        terms: list[Node] = []  # Those of the shape of `value`, to be added in one go.
        for link in reversed(links):
            right = self._operand(link.right, depth + 1)
            dense = all(isinstance(side.data, Node) and not isinstance(side, _Identity) for side in (value, right))
            if isinstance(link.op, ast.Add | ast.Sub | JOIN) and dense and right.shape == value.shape:
                terms.append(-right.node if isinstance(link.op, ast.Sub) else right.node)
            else:
                value = self._binary(link, _summed(value, terms), right)
                terms = []
        return _summed(value, terms)

    def _binary(self, tree: ast.BinOp, left: Tensor, right: Tensor) -> Tensor:
        names = self._quote(tree.left), self._quote(tree.right)
        operator = ast.Add() if isinstance(tree.op, JOIN) else tree.op
        if isinstance(left, _Identity) or isinstance(right, _Identity):
            if (multiple := _with_identity(operator, left, right)) is not None:
                return multiple
            left, right = _both_sized(left, right)
        if isinstance(operator, ast.MatMult):
            return matmul(left, right, names)
        shape = common_shape(left, right, names)
        if (kept := _sparse_binary(operator, left, right)) is not None:
            return kept
        a = left.spread(shape)
        b = right.spread(shape)
        match operator:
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
        if name not in self._functions and name in self._scope:
            raise OptigateError(f"{name} is no function; write {name}[0] for its first entry, or {name}*(...)")
        if name not in self._functions:
            raise unknown("function", name, self._functions)
        arguments = [self._read(argument, depth + 1) for argument in tree.args]
        keywords = {str(keyword.arg): self._read(keyword.value, depth + 1) for keyword in tree.keywords}
        try:
            return call(self._functions[name], arguments, keywords)
        except OptigateError:
            with located(str(self._quote(tree))):
                raise

    def _whole(self, part: ast.expr, tree: ast.expr, what: str, depth: int) -> int:
        """The whole number `part`, which is `what` in `tree`."""
        value = constant(self._read(part, depth + 1).node)
        if value is None or value.size != 1 or not abs(value[0]) < _LARGEST_INDEX or value[0] % 1:
            raise OptigateError(f"{self._quote(tree)}: {what} must be a whole number")
        return int(value[0])

    def _reshaped(self, inner_tree: ast.expr, tree: ast.Call, depth: int) -> Tensor:
        """The same entries, row by row, in another shape."""
        inner = self._read(inner_tree, depth + 1)
        extents = tree.args[0].elts if len(tree.args) == 1 and isinstance(tree.args[0], ast.Tuple) else tree.args
        shape = [self._whole(extent, tree, "a size", depth) for extent in extents]
        try:
            if len(shape) in (1, 2):
                return inner.rearranged(lambda places: places.reshape(shape))
        except ValueError:
            pass
        raise OptigateError(
            f"{self._quote(tree)} is no vector or matrix of the same size: {self._quote(inner_tree)} has "
            f"{describe(inner.shape)}"
        )

    def _subscript(self, tree: ast.Subscript, depth: int) -> Tensor:
        inner = self._read(tree.value, depth + 1)

        def whole(part: ast.expr | None) -> Any:
            if part is None:
                return None
            if isinstance(part, ast.Slice):
                return slice(whole(part.lower), whole(part.upper), whole(part.step))
            return self._whole(part, tree, "an index", depth)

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


def _sized(value: Tensor) -> Tensor:
    if isinstance(value, _Identity):
        raise OptigateError("I is the identity matrix, and needs a square matrix beside it to give it a size")
    return value


def _both_sized(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    return (
        _sized(left.sized_by(right) if isinstance(left, _Identity) else left),
        _sized(right.sized_by(left) if isinstance(right, _Identity) else right),
    )


def _with_identity(operator: ast.operator, left: Tensor, right: Tensor) -> Tensor | None:
    """`I` times or over a single value, and its matrix product with anything. Neither needs its size."""
    other = right if isinstance(left, _Identity) else left
    if isinstance(operator, ast.MatMult) and other.shape:
        return Tensor(other.shape, left.node * right.node)
    if isinstance(operator, ast.Mult) and not other.shape:
        return _Identity((), left.node * right.node)
    if isinstance(operator, ast.Div) and not other.shape and not isinstance(right, _Identity):
        return _Identity((), left.node / right.node)
    return None


def _summed(first: Tensor, terms: list[Node]) -> Tensor:
    return Tensor(first.shape, vectorised(add(first.node, *terms))) if terms else first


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
    known = constant(exponent)
    fixed = constant(base)
    if known is None:
        return apply("exp", exponent * apply("log", base))
    if fixed is not None:
        return lift(fixed**known)
    if not (np.abs(known) <= _LARGEST_EXPONENT).all():
        raise OptigateError(f"an exponent must lie between -{_LARGEST_EXPONENT} and {_LARGEST_EXPONENT}")
    if (known == known[0]).all():
        return power(base, float(known[0]))
    return concatenate([power(base[index], float(entry)) for index, entry in enumerate(known)])
