"""Condensing: a problem that is stated stage by stage, in the variables that its equalities leave free."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse

from optigate.graph.algebra import matvec
from optigate.graph.nodes import Source
from optigate.problem.model import Rows
from optigate.reference.flows.networks.base import DENSE_VARIABLES, equalities
from optigate.reference.flows.networks.landscape import Landscape
from optigate.support.matrices import cleaned


def condensed(land: Landscape) -> Landscape | None:
    """The same problem with bounds alone; None unless its rows are equalities that decide all unbounded variables."""
    model = land.model
    unbounded = ~model.bounded
    only_equalities = len(model.rows) and model.rows.equal.all() and not model.curved.size
    if not only_equalities or unbounded.all() or not unbounded.any() or model.size > DENSE_VARIABLES:
        return None
    matrix, sides = equalities(model)
    block = matrix[:, unbounded]
    if not len(block) == unbounded.sum() == np.linalg.matrix_rank(block):
        return None
    kept = np.flatnonzero(~unbounded)
    from_sides = np.zeros((model.size, len(block)))
    from_sides[unbounded] = scipy.linalg.inv(block)
    from_kept = np.eye(model.size)[:, kept] - from_sides @ matrix[:, kept]
    free = Source("variable", "x", len(kept))
    x = matvec(sparse.csr_array(cleaned(from_kept)), free) + matvec(sparse.csr_array(cleaned(from_sides)), sides)
    smaller = replace(
        model,
        x=free,
        objective=model.at(model.objective, x),
        answer=model.at(model.answer, x),
        lower=model.lower[kept],
        upper=model.upper[kept],
        start=model.start[kept],
        rows=Rows.none(len(kept)),
    )
    sizes = None if land.sizes is None else land.sizes[kept]
    return replace(land, model=smaller, optima=land.optima[:, kept], sizes=sizes)
