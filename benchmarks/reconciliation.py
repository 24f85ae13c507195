"""A seeded Monte Carlo of data reconciliation, in float64 and in fixed point."""

from typing import NamedTuple

import numpy as np

import optigate

# The mean total error reduction that Guo 2011 prints in Table 5.2.
PRINTED = {
    "reactor-reconciliation-variance-reading": 0.757,
    "recycle-reconciliation-variance-reading": 0.789,
    "steam-metering-reconciliation": 0.526,
}


class Reductions(NamedTuple):
    exact: np.ndarray
    fixed: np.ndarray
    converged: int


def monte_carlo(name: str, trials: int = 500) -> Reductions:
    """Each trial measures the balanced flows with Gaussian noise, and one of them with a gross error of 5 to 10 σ.

    The reduction is max(0, 1 - |(x - z)/σ| / |(y - z)/σ|), for the true flows z and the measurements y.
    """
    example = optigate.load(name)
    sigma, random = example.constants["sigma"], np.random.default_rng(0)
    true = optigate.Design(example).solve(model="float")[0].x

    def measurements(number: int) -> np.ndarray:
        noise = random.normal(size=(number, len(true)))
        noise[np.arange(number), random.integers(len(true), size=number)] += random.uniform(
            5, 10, number
        ) * random.choice([-1, 1], number)
        return true + sigma * noise

    typical = {"y": optigate.Parameter(size=len(true), samples=measurements(64))}
    design, y = (
        optigate.Design(example.replace(parameters=typical)),
        measurements(trials),
    )
    runs = [design.solve({"y": y}, model=model) for model in ("float", "fixed")]
    after = [np.linalg.norm((np.array([result.x for result in run]) - true) / sigma, axis=1) for run in runs]
    exact, fixed = np.maximum(0, 1 - np.array(after) / np.linalg.norm((y - true) / sigma, axis=1))
    return Reductions(exact, fixed, sum(result.status == "converged" for result in runs[1]))
