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


def measurements(true: np.ndarray, sigma: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """The flows with Gaussian noise, and in each row one of them with a gross error of 5 to 10 σ."""
    noise = random.normal(size=(number, len(true)))
    gross = random.integers(len(true), size=number)
    noise[np.arange(number), gross] += random.uniform(5, 10, number) * random.choice([-1, 1], number)
    return true + sigma * noise


def monte_carlo(name: str, trials: int = 500) -> Reductions:
    """The reduction is max(0, 1 - |(x - z)/σ| / |(y - z)/σ|), for the balanced flows z and the measurements y."""
    example = optigate.load(name)
    sigma, random = example.constants["sigma"], np.random.default_rng(0)
    true = optigate.Design(example).solve(model="float")[0].x
    typical = {"y": optigate.Parameter(size=len(true), samples=measurements(true, sigma, 64, random))}
    design, y = optigate.Design(example.replace(parameters=typical)), measurements(true, sigma, trials, random)
    runs = [design.solve({"y": y}, model=model) for model in ("float", "fixed")]
    after = [np.linalg.norm((np.array([result.x for result in run]) - true) / sigma, axis=1) for run in runs]
    exact, fixed = np.maximum(0, 1 - np.array(after) / np.linalg.norm((y - true) / sigma, axis=1))
    return Reductions(exact, fixed, sum(result.status == "converged" for result in runs[1]))
