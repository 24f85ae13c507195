"""Writes CVXPY expressions in the language of problem files, atom by atom.

Norms stay whole and parameters stay where they are, so the problem means what CVXPY means for every value of them,
whether or not it is DPP. Only an atom that the language lacks goes through CVXPY's own reduction to cones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from optigate.support.arrays import Floats, Ints, Sparse
from optigate.support.errors import OptigateError

# CVXPY's atoms, by the names of their classes.
_REARRANGING = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack"}
_REDUCING = {"norm1": "norm({}, 1, axis=1)", "norm_inf": "norm({}, inf, axis=1)", "max": "max({}, axis=1)"}
_REDUCING |= {"min": "min({}, axis=1)"}
_COMPARING = {"maximum": "max", "minimum": "min"}
_OF_PARAMETERS = {"exp": "exp({})", "log": "log({})", "log1p": "log(1 + {})"}
_BILINEAR = {"kron", "conv", "convolve"}


@dataclass(frozen=True, eq=False)
class Flat:
    """The entries of an expression, row by row: `offset`, plus a constant matrix times each of some texts."""

    terms: Mapping[str, Sparse]
    offset: Floats

    @staticmethod
    def of(text: str, size: int) -> Flat:
        return Flat({text: sparse.eye_array(size, format="csr")}, np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.offset)

    def times(self, matrix: Any) -> Flat:
        matrix = sparse.csr_array(matrix)
        return Flat({text: matrix @ inner for text, inner in self.terms.items()}, matrix @ self.offset)

    def taken(self, places: Ints) -> Flat:
        """The entries at `places`."""
        places = np.ravel(places)
        return Flat({text: matrix[places] for text, matrix in self.terms.items()}, self.offset[places])


def _added(parts: list[Flat]) -> Flat:
    terms: dict[str, Sparse] = {}
    for part in parts:
        for text, matrix in part.terms.items():
            terms[text] = terms[text] + matrix if text in terms else matrix
    return Flat(terms, np.sum([part.offset for part in parts], axis=0))


def _kinds(expression: Any) -> set[str]:
    return {kind.__name__ for kind in type(expression).__mro__}


def _is_number(expression: Any) -> bool:
    return not expression.variables() and not expression.parameters()


def _dense(value: Any) -> Floats:
    if np.iscomplexobj(value):
        raise OptigateError("complex numbers are not supported; state the real and imaginary parts")
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=np.float64)


class Writer:
    """Gathers the `constants` that its texts name, and the `auxiliaries` and `definitions` that CVXPY's reduction adds.

    `names` has the names of the model's own variables and parameters.
    """

    def __init__(self, names: set[str]) -> None:
        self.constants: dict[str, Any] = {}
        self.auxiliaries: dict[str, int] = {}
        self.definitions: list[str] = []
        self._names = set(names)
        self._known: dict[int, tuple[Any, Flat]] = {}  # By identity. Holding the expression keeps that its own.

    def _new_name(self, stem: str, number: int) -> str:
        while (name := f"{stem}{number}") in self._names:
            number += 1
        self._names.add(name)
        return name

    def _constant(self, value: Any) -> str:
        name = self._new_name("_data", len(self.constants))
        self.constants[name] = value
        return name

    def _text(self, flat: Flat) -> str:
        parts = []
        for text, matrix in flat.terms.items():
            square = matrix.shape[0] == matrix.shape[1]
            if square and not (matrix != sparse.eye_array(flat.size)).nnz:
                parts.append(text)
            elif matrix.count_nonzero():
                parts.append(f"{self._constant(matrix)} @ {text}")
        if flat.offset.any() or not parts:
            parts.append(self._constant(flat.offset))
        return f"({' + '.join(parts)})"

    def text(self, expression: Any, shape: tuple[int, ...] | None = None) -> str:
        """The entries of `expression` as a vector, after broadcasting to `shape`."""
        return self._text(self._spread(expression, expression.shape if shape is None else shape))

    def constraint(self, constraint: Any) -> str:
        kinds = _kinds(constraint)
        if "SOC" in kinds:
            heights, vectors = constraint.args
            grouped = self._grouped(vectors, constraint.axis if vectors.ndim > 1 else None)
            return f"norm({grouped}, axis=1) <= {self.text(heights)}"
        for kind, relation in (("Equality", "=="), ("Inequality", "<=")):
            if kind in kinds:
                left, right = (self.text(side, constraint.shape) for side in constraint.args)
                return f"{left} {relation} {right}"
        for kind, relation in (("Zero", "=="), ("NonNeg", ">="), ("NonPos", "<=")):
            if kind in kinds:
                return f"{self.text(constraint.args[0])} {relation} 0"
        raise OptigateError(
            f"it needs a constraint of the kind {type(constraint).__name__}, which is no second-order cone"
        )

    def _flat(self, expression: Any) -> Flat:
        if id(expression) not in self._known:
            self._known[id(expression)] = expression, self._written(expression)
        return self._known[id(expression)][1]

    def _spread(self, expression: Any, shape: tuple[int, ...]) -> Flat:
        flat = self._flat(expression)
        if expression.size == math.prod(shape):
            return flat
        return flat.taken(np.broadcast_to(np.arange(flat.size).reshape(expression.shape), shape))

    def _groups(self, expression: Any, axis: int | tuple[int, ...] | None) -> Ints:
        """The places of the entries that a reduction along `axis` gathers, a row for each."""
        axes = np.arange(expression.ndim) if axis is None else np.atleast_1d(axis)
        places = np.arange(expression.size).reshape(expression.shape)
        width = math.prod(expression.shape[each] for each in axes)
        return np.moveaxis(places, axes, np.arange(-len(axes), 0)).reshape(-1, width)

    def _grouped(self, expression: Any, axis: int | tuple[int, ...] | None) -> str:
        groups = self._groups(expression, axis)
        return f"{self._text(self._flat(expression).taken(groups))}.reshape{groups.shape}"

    def _written(self, expression: Any) -> Flat:
        kinds = _kinds(expression)
        if "CallbackParam" in kinds:
            raise OptigateError(f"the parameter {expression.name()} is a callback, which a core cannot run")
        if kinds & {"Variable", "Parameter"}:
            name = expression.name()
            if "Variable" in kinds and name not in self._names:
                name = self._new_name("auxiliary", len(self.auxiliaries))
                self.auxiliaries[name] = expression.size
            return Flat.of(f"`{name}`.reshape(-1)", expression.size)
        if _is_number(expression):
            return Flat({}, _dense(expression.value).ravel())
        if "AffAtom" in kinds:
            return self._linear(expression, kinds)
        if (text := self._nonlinear(expression, kinds)) is not None:
            return Flat.of(text, expression.size)
        return self._reduced(expression)

    def _linear(self, atom: Any, kinds: set[str]) -> Flat:
        if "AddExpression" in kinds:
            return _added([self._spread(argument, atom.shape) for argument in atom.args])
        if "NegExpression" in kinds:
            return self._flat(atom.args[0]).times(-sparse.eye_array(atom.size))
        if kinds & {"multiply", "DivExpression"}:
            return self._elementwise(atom, divided="DivExpression" in kinds)
        if "MulExpression" in kinds:
            return self._matrix_product(*atom.args)
        if "Sum" in kinds:
            groups = self._groups(atom.args[0], atom.axis)
            adder = sparse.kron(sparse.eye_array(len(groups)), np.ones((1, groups.shape[1])))
            return self._flat(atom.args[0]).taken(groups).times(adder)
        if kinds & _REARRANGING:
            return self._rearranged(atom)
        if kinds & _BILINEAR and not any(map(_is_number, atom.args)):
            raise OptigateError(f"{type(atom).__name__} needs one argument that is constant")
        return self._probed(atom)

    def _elementwise(self, atom: Any, *, divided: bool) -> Flat:
        left, right = (self._spread(argument, atom.shape) for argument in atom.args)
        if not right.terms:
            with np.errstate(divide="ignore"):
                return left.times(sparse.diags_array(1 / right.offset if divided else right.offset))
        if not left.terms and not divided:
            return right.times(sparse.diags_array(left.offset))
        return Flat.of(f"({self._text(left)} {'/' if divided else '*'} {self._text(right)})", atom.size)

    def _matrix_product(self, left: Any, right: Any) -> Flat:
        if max(left.ndim, right.ndim) > 2:
            raise OptigateError("a product of arrays with more than two dimensions is not supported")
        inner = left.shape[-1] if left.shape else 1
        rows = left.size // inner
        columns = right.size // inner

        def matrix(factor: Any, shape: tuple[int, int]) -> Sparse:
            value = factor.value
            return sparse.csr_array((value if sparse.issparse(value) else _dense(value)).reshape(shape))

        if _is_number(left):
            return self._flat(right).times(sparse.kron(matrix(left, (rows, inner)), sparse.eye_array(columns)))
        if _is_number(right):
            return self._flat(left).times(sparse.kron(sparse.eye_array(rows), matrix(right, (inner, columns)).T))
        product = f"{self.text(left)}.reshape({rows}, {inner}) @ {self.text(right)}.reshape({inner}, {columns})"
        return Flat.of(f"({product}).reshape(-1)", rows * columns)

    def _rearranged(self, atom: Any) -> Flat:
        """An atom that only moves entries: it shows where to by moving their numbers."""
        starts = np.cumsum([0, *(argument.size for argument in atom.args)])
        numbers = [
            start + np.arange(float(a.size)).reshape(a.shape) for start, a in zip(starts, atom.args, strict=False)
        ]
        sources = _dense(atom.numeric(numbers)).ravel().astype(np.int64)
        mover = sparse.csc_array((np.ones(atom.size), (np.arange(atom.size), sources)), (atom.size, starts[-1]))
        parts = zip(atom.args, starts, strict=False)
        return _added([self._flat(a).times(mover[:, start : start + a.size]) for a, start in parts])

    def _probed(self, atom: Any) -> Flat:
        """Any other linear atom, from its values at unit vectors."""
        base = [_dense(a.value) if _is_number(a) else np.zeros(a.shape) for a in atom.args]
        parts = [Flat({}, _dense(atom.numeric(base)).ravel())]
        for position, argument in enumerate(atom.args):
            if _is_number(argument):
                continue
            columns = []
            for entry in range(argument.size):
                unit = (np.arange(argument.size) == entry).astype(np.float64).reshape(argument.shape)
                moved = _dense(atom.numeric([*base[:position], unit, *base[position + 1 :]])).ravel()
                columns.append(sparse.csr_array((moved - parts[0].offset)[None]))
            parts.append(self._flat(argument).times(sparse.vstack(columns).T))
        return _added(parts)

    def _nonlinear(self, atom: Any, kinds: set[str]) -> str | None:
        """The atom as a call, if the language has one."""
        first = atom.args[0]
        axis = getattr(atom, "axis", None)
        for kind in kinds & set(_REDUCING):
            return _REDUCING[kind].format(self._grouped(first, axis))
        for kind in kinds & set(_COMPARING):
            return f"{_COMPARING[kind]}({', '.join(self.text(argument, atom.shape) for argument in atom.args)})"
        for kind in kinds & set(_OF_PARAMETERS) if not atom.variables() else ():
            return _OF_PARAMETERS[kind].format(self.text(first))
        if "abs" in kinds:
            return f"abs({self.text(first)})"
        if "huber" in kinds:
            return f"huber({self.text(first)}, {self.text(atom.M)})"
        if "Pnorm" in kinds and atom.p == 2:
            return f"norm({self._grouped(first, axis)}, axis=1)"
        if kinds & {"Power", "power"} and _is_number(atom.p):
            exponent = float(atom.p.value)
            # Of variables, another power has a domain, which CVXPY's reduction keeps.
            return f"({self.text(first)} ** {exponent})" if exponent in (0, 1, 2) or not atom.variables() else None
        if "quad_over_lin" in kinds and not atom.args[1].variables():
            return f"(sum({self._grouped(first, axis)} ** 2, axis=1) / {self.text(atom.args[1])})"
        if "QuadForm" in kinds:
            return f"[{self.text(first)} @ {self._text(self._matrix_product(atom.args[1], first))}]"
        return None

    def _reduced(self, atom: Any) -> Flat:
        """An auxiliary variable that bounds the atom through the cones of CVXPY's reduction."""
        import cvxpy
        from cvxpy.reductions import Dcp2Cone

        if not atom.variables():
            raise OptigateError(f"{type(atom).__name__} of a parameter is not supported; make its value the parameter")
        bound = cvxpy.Variable(atom.shape)
        plain = atom.copy([self._stand_in(argument, cvxpy.Variable, cvxpy.Parameter) for argument in atom.args])
        defining = cvxpy.Problem(cvxpy.Minimize(0), [plain <= bound if atom.is_convex() else plain >= bound])
        try:
            self.definitions += [self.constraint(each) for each in Dcp2Cone().apply(defining)[0].constraints]
        except OptigateError as error:
            raise OptigateError(f"{type(atom).__name__} is not supported: {error}") from None
        return self._flat(bound)

    def _stand_in(self, argument: Any, variable: Callable[..., Any], parameter: Callable[..., Any]) -> Any:
        """A leaf in the place of an atom's argument, so that the reduction leaves what is inside to us."""
        if _is_number(argument):
            return argument
        if not argument.variables():
            leaf = parameter(argument.shape, nonneg=argument.is_nonneg())
        else:
            leaf = variable(argument.shape)
        if argument.is_affine():
            self._known[id(leaf)] = leaf, self._flat(argument)
        else:
            self.definitions.append(self.constraint(argument <= leaf if argument.is_convex() else argument >= leaf))
        return leaf
