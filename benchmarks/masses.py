"""The oscillating-masses controller at any horizon. Run this file to write the bundled `mpc-masses`."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

import optigate

MASSES, GAP, FORCE, WEIGHT = 3, 0.5, 0.5, 0.5
REACH = [1.0] * MASSES + [0.5] * MASSES


def condensed(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """H and F of the cost ½u'Hu + (F·state)'u, which is half the squared states plus WEIGHT times the forces'."""
    springs = -2 * np.eye(MASSES) + np.eye(MASSES, k=1) + np.eye(MASSES, k=-1)
    pushes = np.eye(MASSES, MASSES - 1) - np.eye(MASSES, MASSES - 1, k=-1)
    states, forces = 2 * MASSES, MASSES - 1
    plant = np.zeros((states + forces, states + forces))
    plant[:MASSES, MASSES:states], plant[MASSES:states, :MASSES] = np.eye(MASSES), springs
    plant[MASSES:states, states:] = pushes
    a, b = np.hsplit(expm(GAP * plant)[:states], [states])
    powers = [np.linalg.matrix_power(a, k) for k in range(horizon + 1)]
    forced = np.block([[powers[i - j] @ b * (j <= i) for j in range(horizon)] for i in range(horizon)])
    hessian = forced.T @ forced + WEIGHT * np.eye(horizon * forces)
    return np.round(hessian, 4) + 0.0, np.round(forced.T @ np.vstack(powers[1:]), 4) + 0.0


def problem(horizon: int) -> optigate.Problem:
    hessian, cross = condensed(horizon)
    return optigate.Problem(
        name=f"mpc-masses-{horizon}",
        minimize="0.5 * u @ H @ u + (F @ state) @ u",
        variables={"u": optigate.Variable(size=len(hessian), min=-FORCE, max=FORCE)},
        constants={"H": hessian, "F": cross},
        parameters={"state": optigate.Parameter(size=2 * MASSES, min=-np.array(REACH), max=REACH)},
    )


def example_text(horizon: int = 5) -> str:
    hessian, cross = ("".join(f"    {row.tolist()},\n" for row in matrix) for matrix in condensed(horizon))
    return f"""\
# Model predictive control of three masses on springs, by two limited actuators between them.
# The plant's positions and speeds are the input; u holds both forces for {horizon} periods of {GAP} s.
minimize = "0.5 * u @ H @ u + (F @ state) @ u"

[variables]
u = {{ size = {horizon * (MASSES - 1)}, min = {-FORCE}, max = {FORCE} }}

[parameters.state]
value = [1, -0.5, 0.25, 0.5, 0, -0.5]
min = {[-reach for reach in REACH]}
max = {REACH}

[constants]
H = [
{hessian}]
F = [
{cross}]
"""


if __name__ == "__main__":
    Path(__file__).parents[1].joinpath("optigate/examples/mpc-masses.toml").write_text(example_text())
