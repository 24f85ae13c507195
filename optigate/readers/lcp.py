"""Linear complementarity problems: find z >= 0 with M·z + q >= 0 and z'(M·z + q) = 0.

One is stated as the program that minimises the gap z'(M·z + q) under the two inequalities. So it is stored and
checked like any other problem, and the complementarity networks find M·z + q in it again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optigate.graph.calculus import is_affine
from optigate.problem.declarations import Input, Parameter, Solver, Variable, numbers, shape_of
from optigate.problem.problem import Problem
from optigate.support.errors import OptigateError, located

_NETWORK = Solver(network="complementarity")  # It rests only at a solution, even where the gap has other minima.


def lcp(
    q: ArrayLike | Parameter, M: ArrayLike | Parameter, *, solver: Solver | None = None, name: str = "lcp"
) -> Problem:
    """The linear complementarity problem LCP(q, M), in the variable `z`. A result's `objective` is the gap.

    Args:
        q: A vector, or a `Parameter` to make it an input of the core.
        M: A square matrix, dense or sparse, or a `Parameter`. It need not be symmetric.
        solver: Choices for the design. The network is `complementarity` unless it names another.
        name: The name of the core.
    """
    data: dict[str, Any] = {"q": q, "M": M}
    with located("q"):
        shape = Input.of(q).shape if isinstance(q, Parameter) else numbers(q).shape
        if len(shape) != 1:
            raise OptigateError("expected a vector")
    with located("M"):
        matrix: Any = Input.of(M) if isinstance(M, Parameter) else M
        if (matrix if isinstance(matrix, Input) or sparse.issparse(matrix) else numbers(matrix)).shape != shape * 2:
            raise OptigateError(f"expected {shape[0]} rows and {shape[0]} columns, as q has {shape[0]} entries")
    return complementarity_problem(
        "M @ z + q",
        variables={"z": Variable(size=shape[0])},
        constants={key: value for key, value in data.items() if not isinstance(value, Parameter)},
        parameters={key: value for key, value in data.items() if isinstance(value, Parameter)},
        solver=solver,
        name=name,
    )


def complementarity_problem(complementarity: str, *, variables: Mapping[str, Variable], **arguments: Any) -> Problem:
    """The problem of a file's key `complementarity`, which gives M·z + q. The rest are arguments of `Problem`."""
    with located("complementarity"):
        if not isinstance(complementarity, str):
            raise OptigateError(f'expected an expression in quotes, such as "M @ z + q", found {complementarity!r}')
        for key in ("minimize", "maximize", "subject_to", "time"):
            if key in arguments:
                raise OptigateError(f"it states the whole problem, so leave out '{key}'")
        if len(variables) != 1:
            raise OptigateError(f"declare one variable, a vector; there are {len(variables)}")
    ((name, variable),) = variables.items()
    with located(f"variables.{name}"):
        if variable.max is not None or not (variable.min is None or np.all(np.equal(variable.min, 0, dtype=object))):
            raise OptigateError("the variable of a complementarity problem has the bound 0 below, and none above")
        size = int(np.prod(shape_of(variable.size)))
    arguments["variables"] = {name: replace(variable, min=0)}
    arguments["solver"] = (arguments.get("solver") or Solver()).over(_NETWORK)
    _check_field(complementarity, size, arguments)
    return Problem(minimize=f"sum(`{name}` * ({complementarity}))", subject_to=f"{complementarity} >= 0", **arguments)


def _check_field(text: str, size: int, arguments: Mapping[str, Any]) -> None:
    """Refuse an expression that is not M·z + q, under the key that the user wrote."""
    try:
        model = Problem(minimize="0", subject_to=f"{text} == 0", **arguments).model
    except OptigateError as error:
        raise OptigateError(str(error).replace("subject_to[0]", "complementarity")) from None
    with located("complementarity"):
        if not is_affine(model.curved, model.x):
            raise OptigateError("the expression must be linear in the variable")
        if (entries := len(model.rows) + model.curved.size) != size:
            raise OptigateError(f"the expression needs an entry for each of the variable's {size}, and has {entries}")
