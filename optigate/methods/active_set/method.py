"""The entry of `active-set` among the methods."""

from optigate.methods.method import Method

from .candidate import NAME, ActiveSetCandidate
from .core import ActiveSetCore
from .study import PivotSetup

ACTIVE_SET = Method(
    networks=(NAME,),
    candidate=ActiveSetCandidate,
    core=ActiveSetCore,
    honours=("--formats", "multiplier()"),
    study=PivotSetup,
)
