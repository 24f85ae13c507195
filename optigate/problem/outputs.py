"""The parts of the variables that a core gives out, and the names under which results list them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optigate.graph.algebra import as_linear
from optigate.graph.nodes import Source
from optigate.support.arrays import Ints
from optigate.support.errors import OptigateError, located

from .expression import Parser
from .tensor import Tensor


@dataclass(frozen=True, eq=False)
class Output:
    """One port of a core: a whole variable or a part of one. `indices` are its entries' places in the model's x."""

    name: str
    variable: str
    shape: tuple[int, ...]
    indices: Ints
    labels: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.indices)


def whole_variables(shapes: Mapping[str, tuple[int, ...]], labels: Mapping[str, Sequence[str]]) -> list[Output]:
    """An output for each variable. A label that is not the only one of its name is written as `variable[label]`."""
    uses = Counter(label for name in shapes for label in labels[name] or [name])
    outputs = []
    start = 0
    for name, shape in shapes.items():
        end = start + math.prod(shape)
        shared = any(uses[label] > 1 for label in labels[name])
        shown = tuple(f"{name}[{label}]" if shared else label for label in labels[name])
        outputs.append(Output(name, name, shape, np.arange(start, end), shown))
        start = end
    return outputs


def chosen_parts(texts: Mapping[int, str], variables: Sequence[Output], scope: Mapping[str, Tensor]) -> list[Output]:
    """The outputs that expressions such as "U[0]" pick from `variables`. `scope` has the other declared names.

    Each of the `texts` has its place in the list of outputs.
    """
    sources = {Source("variable", whole.name, whole.size): whole for whole in variables}
    names = {**scope, **{whole.name: Tensor(whole.shape, source) for source, whole in sources.items()}}
    by_name = {whole.name: whole for whole in variables}
    outputs = []
    taken: list[int] = []
    for position, text in texts.items():
        with located(f"outputs[{position}]"):
            output = by_name[text] if isinstance(text, str) and text in by_name else _part(text, names, sources)
            taken += output.indices.tolist()
            if len(set(taken)) < len(taken):
                raise OptigateError(f"{text} repeats an entry that is an output already")
            outputs.append(output)
    return outputs


def _part(text: str, names: Mapping[str, Tensor], sources: Mapping[Source, Output]) -> Output:
    tensor = Parser(text, names).value()
    picked = as_linear(tensor.node)
    source = picked.operands[0] if picked.picks else None
    if not isinstance(source, Source) or source not in sources or not (picked.weights == 1).all():
        raise OptigateError(f"expected a variable or a part of one, such as x[0] or U[0, :2], found {text}")
    whole = sources[source]
    labels = tuple(whole.labels[column] for column in picked.columns) if whole.labels else ()
    indices = whole.indices[picked.columns]
    return replace(whole, name=text.strip(), shape=tensor.shape, indices=indices, labels=labels)
