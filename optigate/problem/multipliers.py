"""Multipliers as outputs: `multiplier(2)` for a constraint, and `multiplier(U)` for a variable's bounds."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optigate.graph.algebra import concatenate, lift
from optigate.graph.nodes import Node, Source
from optigate.support.arrays import Ints
from optigate.support.errors import OptigateError, located

from .expression import Parser
from .model import Model, same_entries
from .outputs import Output, chosen_parts
from .tensor import Tensor, common_shape
from .translation import Statement, translate, with_variables

_CALL = re.compile(r"\s*multiplier\s*\((.*)\)\s*", re.DOTALL)


def is_multiplier(output: object) -> bool:
    return isinstance(output, str) and bool(_CALL.fullmatch(output))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The problem as `rest`, with the further constraints `lower` <= `values` <= `upper`.

    The indices of the `ports` count on from the variables: first one for each variable's bounds, and then one for each
    of the `values`.
    """

    ports: tuple[Output, ...]
    rest: Model
    values: Node
    lower: Node
    upper: Node

    @property
    def indices(self) -> Ints:
        """Of all the ports' entries, counted from the first variable's bounds."""
        return np.concatenate([port.indices for port in self.ports]) - self.rest.size


def _two_sided(text: str, scope: Mapping[str, Tensor]) -> tuple[tuple[int, ...], Node, Node, Node]:
    """A constraint's shape, what it limits, and the lower and upper limit."""
    relations = list(Parser(text, scope).relations())
    left, relation, right = relations[-1]
    if len(relations) == 1 and "variable" not in left.node.roles:
        left, relation, right = right, {"<=": ">=", ">=": "<="}.get(relation, relation), left
    value, limits = left, {relation: right}
    if len(relations) > 1:
        first, turned, _ = relations[0]
        if len(relations) > 2 or turned != relation or "variable" in first.node.roles | right.node.roles:
            raise OptigateError("this constraint has several multipliers for each entry; split it")
        limits[{"<=": ">=", ">=": "<="}.get(relation, relation)] = first
    shape = value.shape
    for limit in limits.values():
        shape = common_shape(Tensor(shape, lift(0.0)), limit, ("one side", "the other"))
    values = value.spread(shape)
    ends = {key: limit.spread(shape) for key, limit in limits.items()}
    if "variable" in ends[relation].roles:
        values, ends = values - ends[relation], {relation: lift(np.zeros(values.size))}
    lower = ends.get("==", ends.get(">=", lift(np.full(values.size, -np.inf))))
    return shape, values, lower, ends.get("==", ends.get("<=", lift(np.full(values.size, np.inf))))


def multipliers_of(outputs: Sequence[str], statement: Statement, variables: Sequence[Output]) -> Multipliers | None:
    """Those among the `outputs`, if there are any."""
    size = sum(variable.size for variable in variables)
    scope = with_variables(statement, Source("variable", "x", size))
    ports: dict[str, Output] = {}
    constraints: dict[int, list[Node]] = {}
    for position, text in enumerate(outputs):
        if not (is_multiplier(text) and (call := _CALL.fullmatch(text))):
            continue
        name, argument = text.strip(), call[1].strip()
        if not argument.isdecimal() and name not in ports:
            (part,) = chosen_parts({position: argument}, variables, statement.scope)
            ports[name] = Output(name, "", part.shape, size + part.indices)
            continue
        with located(f"outputs[{position}]"):
            if name in ports or int(argument) in constraints:
                raise OptigateError(f"{name} is an output already")
            if int(argument) >= len(statement.subject_to):
                raise OptigateError(f"subject_to has {len(statement.subject_to)} constraints, which count from 0")
            first = 2 * size + sum(values.size for values, _, _ in constraints.values())
            shape, *constraints[int(argument)] = _two_sided(statement.subject_to[int(argument)], scope)
            ports[name] = Output(name, "", shape, first + np.arange(int(np.prod(shape))))
    if not ports:
        return None
    if statement.objective is None:
        raise OptigateError("outputs: a system of equations has no multipliers")
    others = [text for index, text in enumerate(statement.subject_to) if index not in constraints]
    rest = translate(replace(statement, subject_to=others))
    parts = (concatenate([nodes[part] for nodes in constraints.values()]) for part in range(3))
    found = Multipliers(tuple(ports.values()), rest, *parts)
    if same_entries(rest.lower, rest.upper)[found.indices[found.indices < size]].any():
        raise OptigateError("outputs: a variable whose bounds are equal has no multiplier; fix it in subject_to")
    return found
