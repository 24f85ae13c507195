"""Each paper's energy along its continuous network's path, in float64, on that paper's examples."""

from typing import NamedTuple

import numpy as np

import optigate
from optigate.reference.flows.simulate.formulas import Formula
from optigate.reference.flows.simulate.ode import integrate
from optigate.reference.flows.tuning.tracking import MovingOptimum, ZhangTracker
from optigate.support.runs import Status
from paper_tables import CHEN_FANG_PROBLEMS, NEOGY, recipe_of

ROUND_OFF = 1e-7  # Of an energy's span. A rise below this is the integrator's error.
_AT_REST = 1e-6  # The rate at which a path ends.
_LONGEST = 1e5  # The time at which it ends otherwise.
_FEASIBLE = 1e-16  # Guo's first energy, from which on A·x = b holds and his second must fall.

# No ODE solver follows a true sign, so it is a ramp that this step makes about a thousandth wide.
_THIN_LAYER = {"activation": "boundary-layer", "step": 2**-12}


class Trial(NamedTuple):
    """A network's constants in its paper, and the examples that the paper runs it on."""

    settings: dict
    examples: tuple[str, ...]


TRIALS = {
    "projection": Trial(
        {"gain": 1.0},
        (
            "linear-fractional-box",
            "nonlinear-fractional-box",
            "optical-filter-snr",
            "channel-capacity-per-cost",
            "macroeconomic-growth-rate",
        ),
    ),
    "complementarity": Trial({"step": 0.1, "dual_gain": 1.0}, tuple(NEOGY)),
    "xia-wang": Trial({"gain": 0.1}, tuple(NEOGY)),
    "sign": Trial(
        _THIN_LAYER,
        (
            "gaussian-on-a-line",
            "gaussian-five-variables",
            "quadratic-fractional-equalities",
            "sixth-power-convex-equalities",
            "reactor-reconciliation",
            "recycle-reconciliation",
            "steam-metering-gross-errors",
        ),
    ),
    "sign-bounded": Trial(
        _THIN_LAYER | {"row_gain": 4.0, "bound_gain": 4.0},
        ("portfolio-five-assets", "portfolio-with-bank", "portfolio-target-equals-bank-rate"),
    ),
    "penalty": Trial({"penalty": 10.0}, tuple(CHEN_FANG_PROBLEMS.values())),
}


def rise(energy: np.ndarray, since: int = 0) -> float:
    """How far an energy climbs above its lowest value so far, from the index `since` on, as a share of its span."""
    later = energy[since:]
    return float((later - np.minimum.accumulate(later)).max() / np.ptp(energy))


def energies(name: str, network: str, stop: float = _LONGEST, **settings) -> list[np.ndarray]:
    """The network's energies along its path from the example's start, until it is at rest or the time is `stop`."""
    recipe = recipe_of(name, network, **settings)
    path = integrate(recipe.flow(), {}, recipe.settings["step"], stop, _AT_REST)
    if path.status != Status.CONVERGED and path.t[-1] < stop:
        raise RuntimeError(f"the path of {network} on {name} ends early: {path.status}")
    rest = {state: values[-1:] for state, values in path.states.items()}
    return [energy.along(path.states, rest, {}) for energy in recipe.network.energies(recipe.land, recipe.settings)]


def worst_rise(name: str, network: str, **settings) -> float:
    """Of the network's energies, each from where its paper says that it falls."""
    curves = energies(name, network, **TRIALS[network].settings | settings)
    if network != "sign":
        return max(map(rise, curves))
    infeasibility, lyapunov = curves
    return max(rise(infeasibility), rise(lyapunov, since=np.flatnonzero(infeasibility < _FEASIBLE)[0]))


def tracking_energy(name: str = "time-varying-four-variables", gain: float = 0.01) -> np.ndarray:
    """½|g|² along the continuous Zhang network's path."""
    moving = MovingOptimum(optigate.load(name))
    stream = moving.stream()
    x = ZhangTracker(moving, Formula.parse("euler"), gain).continuous(stream)
    return moving.errors(stream, x)[1] ** 2 / 2
