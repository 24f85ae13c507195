"""The static networks. Each writes its equation as a graph, with nothing of formats or cycles in it."""

from .base import Network
from .baselines import LAGRANGIAN, SUBSPACE, TWO_LAYER
from .complementarity import COMPLEMENTARITY, XIA_WANG
from .newton import NEWTON
from .penalty import PENALTY
from .primal_dual import PRIMAL_DUAL
from .projection import PROJECTION
from .sign import SIGN, SIGN_BOUNDED
from .splitting import SPLITTING

NETWORKS: dict[str, Network] = {
    network.name: network
    for network in (
        NEWTON,
        SPLITTING,
        PROJECTION,
        SUBSPACE,
        COMPLEMENTARITY,
        PRIMAL_DUAL,
        XIA_WANG,
        SIGN,
        SIGN_BOUNDED,
        LAGRANGIAN,
        TWO_LAYER,
        PENALTY,
    )
}
