"""Guo's Table 5.2: a seeded Monte Carlo of data reconciliation, under the noise model of his section 5.3."""

from typing import NamedTuple

import numpy as np

import optigate
from optigate.support.matrices import independent_rows

RUNS = 100  # As in the thesis. The extremes depend on it.
_TYPICAL = 64  # Measurements that a core is designed on. They are not those that it is judged on.
_STARTS = 40  # Of the search for the best of the local optima.
_REWEIGHTINGS = 60
_OUTLIER_SHARE = 0.1
_OUTLIER_SIZES = (0.1, 1.0)  # Of the true value.
_LIMITS = (0.5, 2.0)  # Of a measurement, as multiples of the true value.


class Printed(NamedTuple):
    """A row of the table: the total error reduction's mean for the Gaussian estimator, and then Cauchy's figures."""

    gaussian: float
    mean: float
    most: float
    least: float


PRINTED = {
    "5.1": Printed(0.751, 0.757, 0.992, 0.424),
    "5.2": Printed(0.764, 0.789, 0.898, 0.260),
    "5.3": Printed(0.466, 0.526, 0.558, 0.205),
}


class Reductions(NamedTuple):
    """The total error reduction in each run, by four estimators.

    `gaussian` is weighted least squares, and `best` the best Cauchy optimum from many starts. `exact` and `fixed` are
    the network's, from the measurements. `converged` counts the runs in which the core said so, and `wrong` those of
    them that are no local optimum.
    """

    gaussian: np.ndarray
    best: np.ndarray
    exact: np.ndarray
    fixed: np.ndarray
    converged: int
    wrong: int


def measurements(true: np.ndarray, sigma: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """Normal or Cauchy noise with equal probability, and outliers. The thesis gives the noise no scale, so it is σ."""
    shape = (number, len(true))
    noise = np.where(random.random(shape) < 0.5, random.normal(size=shape), random.standard_cauchy(shape))
    outliers = random.uniform(*_OUTLIER_SIZES, shape) * random.choice([-1, 1], shape)
    measured = true + sigma * noise + true * outliers * (random.random(shape) < _OUTLIER_SHARE)
    return np.clip(measured, _LIMITS[0] * true, _LIMITS[1] * true)


def least_squares(balances: np.ndarray, sigma: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The Gaussian estimator: the balanced flows nearest to each row of `measured`, in units of σ.

    The `balances` are independent. Each row of `measured` may have a σ of its own.
    """
    spread = balances * sigma[..., None, :] ** 2
    multipliers = np.linalg.solve(spread @ balances.T, (measured @ balances.T)[..., None])
    return measured - (multipliers * spread).sum(axis=-2)


def best_cauchy(balances: np.ndarray, sigma: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The best optimum that reweighted least squares reaches, from starts that each distrust a few measurements."""
    distrusted = np.random.default_rng(0).random((_STARTS, *measured.shape)) < 3 * _OUTLIER_SHARE
    flows = least_squares(balances, np.where(distrusted, 100 * sigma, sigma), measured)
    for _ in range(_REWEIGHTINGS):
        flows = least_squares(balances, np.hypot(sigma, flows - measured), measured)
    losses = np.log1p(((flows - measured) / sigma) ** 2).sum(axis=-1)
    return flows[losses.argmin(axis=0), np.arange(len(measured))]


def reduction(estimates: np.ndarray, measured: np.ndarray, true: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The total error reduction of each row, eq. (5.3)."""
    after, before = (np.linalg.norm((flows - true) / sigma, axis=1) for flows in (estimates, measured))
    return np.maximum(0, 1 - after / before)


def monte_carlo(name: str, runs: int = RUNS, *, balanced: bool = False) -> Reductions:
    """The true flows are the printed ones, or with `balanced` the nearest ones that meet the balances."""
    example = optigate.load(name)
    sigma = example.constants["sigma"]
    balances = example.model.rows.matrix.toarray()
    balances = balances[independent_rows(balances)]
    true = example.inputs["y"].value
    if balanced:
        true = least_squares(balances, sigma, true)
    random = np.random.default_rng(0)
    measured = measurements(true, sigma, runs, random)
    typical = measurements(true, sigma, _TYPICAL, random)
    y = optigate.Parameter(size=len(true), min=_LIMITS[0] * true, max=_LIMITS[1] * true, samples=typical)
    design = optigate.Design(example.replace(parameters={"y": y}))
    exact, fixed = (design.solve({"y": measured}, model=model) for model in ("float", "fixed"))
    estimates = [estimator(balances, sigma, measured) for estimator in (least_squares, best_cauchy)]
    estimates += [np.array([result.x for result in results]) for results in (exact, fixed)]
    return Reductions(
        *(reduction(flows, measured, true, sigma) for flows in estimates),
        converged=sum(result.core_status == "converged" for result in fixed),
        wrong=sum(result.wrong for result in fixed),
    )


def transient(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, and the total error reduction in float64 and in fixed point, for one seeded measurement."""
    design = optigate.Design(name)
    sigma, given = design.problem.constants["sigma"], design.problem.inputs["y"]
    measured = np.clip(measurements(given.value, sigma, 1, np.random.default_rng(1)), given.low, given.high)
    paths = [design.trajectory({"y": measured}, model=model) for model in ("float", "fixed")]
    return max((t for t, _ in paths), key=len), *(reduction(x, measured, given.value, sigma)[:, None] for _, x in paths)
