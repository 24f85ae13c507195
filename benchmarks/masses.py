"""The oscillating-masses controller at any horizon. Run this file to write the bundled `mpc-masses`."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

import optigate

MASSES, GAP, FORCE, WEIGHT = 3, 0.5, 0.5, 0.5
REACH = [1.0] * MASSES + [0.5] * MASSES


def discrete_plant() -> list[np.ndarray]:
    """A and B, with the forces held over each period."""
    springs = -2 * np.eye(MASSES) + np.eye(MASSES, k=1) + np.eye(MASSES, k=-1)
    pushes = np.eye(MASSES, MASSES - 1) - np.eye(MASSES, MASSES - 1, k=-1)
    states, forces = 2 * MASSES, MASSES - 1
    plant = np.zeros((states + forces, states + forces))
    plant[:MASSES, MASSES:states], plant[MASSES:states, :MASSES] = np.eye(MASSES), springs
    plant[MASSES:states, states:] = pushes
    return np.hsplit(expm(GAP * plant)[:states], [states])


def condensed(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """H and F of the cost ½u'Hu + (F·state)'u, which is half the squared states plus WEIGHT times the forces'."""
    a, b = discrete_plant()
    forces = MASSES - 1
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
    a, b = ("".join(f"    {(np.round(row, 6) + 0.0).tolist()},\n" for row in matrix) for matrix in discrete_plant())
    forces = MASSES - 1
    return f"""\
# Model predictive control of three masses on springs, by two limited actuators between them.
# The state is three positions and three speeds. u holds both forces for {horizon} periods of {GAP} s,
# and the rows of X are the states that they lead to.
minimize = "0.5 * sum(X[1:]**2) + {WEIGHT / 2} * sum(u**2)"
subject_to = ["X[0] == state", "X[1:] == X[:-1] @ A.T + u.reshape({horizon}, {forces}) @ B.T"]
outputs = ["u"]

[variables]
u = {{ size = {horizon * forces}, min = {-FORCE}, max = {FORCE} }}
X = {{ size = [{horizon + 1}, {2 * MASSES}] }}

[parameters.state]
value = [1, -0.5, 0.25, 0.5, 0, -0.5]
min = {[-end for end in REACH]}
max = {REACH}

[loop]  # The plant gets the first forces of each plan.
samples = 80
start = {{ state = [0.5, -0.05, -0.45, 0, 0, 0] }}
next = {{ state = "A @ state + B @ u[:{forces}]" }}

[constants]
A = [
{a}]
B = [
{b}]
"""


if __name__ == "__main__":
    Path(__file__).parents[1].joinpath("optigate/examples/mpc-masses.toml").write_text(example_text())
