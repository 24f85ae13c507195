"""The parameters that are only ever limits. Such a one may be as large as it likes, which means that there is none."""

from __future__ import annotations

import numpy as np

from optigate.graph.algebra import as_linear, concatenate
from optigate.graph.nodes import Source, ordered
from optigate.support.arrays import Floats

from .model import Model, same_entries

NO_BOUND = 1e19  # A limit beyond this is none. Users write 1e20, 1e30 or infinity.


def limit_parameters(model: Model) -> dict[Source, Floats]:
    """For each such parameter, the sign of each entry's loose side: 1 for an upper limit, and -1 for a lower one.

    A limit is a term of inequalities and of nothing else. It moves them all the same way, and no other parameter
    that could be a limit is a term of the same inequality.
    """
    lower = concatenate([model.lower, model.rows.lower])
    upper = concatenate([model.upper, model.rows.upper])
    equal = same_entries(lower, upper)
    room = as_linear(concatenate([upper[~equal], -lower[~equal], -model.curved[~model.curved_equal]]))
    inner = [operand for operand in room.operands if not isinstance(operand, Source)]
    otherwise_read = ordered([model.objective, upper[equal], model.curved[model.curved_equal], *inner])
    candidates = {}
    for source in model.parameters:
        if source in room.operands and source not in otherwise_read:
            terms = room.block(source).toarray()
            rises, falls = (terms > 0).any(axis=0), (terms < 0).any(axis=0)
            if not (rises & falls).any():
                candidates[source] = np.where(falls, -1.0, 1.0), (terms != 0).sum(axis=1)
    shared = sum((counts for _, counts in candidates.values()), np.zeros(room.size)) > 1
    return {source: signs for source, (signs, counts) in candidates.items() if not counts[shared].any()}
