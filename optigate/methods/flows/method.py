"""The entries of the flows among the methods."""

from optigate.methods.method import Method
from optigate.reference.flows.networks import NETWORKS

from .core import FlowCore
from .static import StaticCandidate
from .study import StaticSetup, TrackingSetup
from .tracking import TrackingCandidate

_FLAGS = ("--formula", "--step", "--option", "--formats", "--overflow", "--model ode", "--interleave", "--network FILE")

STATIC_FLOWS = Method(networks=NETWORKS, candidate=StaticCandidate, core=FlowCore, honours=_FLAGS, study=StaticSetup)
TRACKERS = Method(
    networks=("zhang", *NETWORKS), candidate=TrackingCandidate, core=FlowCore, honours=_FLAGS, study=TrackingSetup
)
