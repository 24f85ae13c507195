"""A controller that is small enough for the tests of what lies around a core."""

from functools import cache

import optigate
from optigate import Parameter, Variable


@cache
def cart(network="active-set", **choices):
    """Two steps of a cart's position and speed, with a limited force."""
    problem = optigate.Problem(
        name="cart",
        minimize="sum((A @ state + B * u[0])**2) + sum((A @ (A @ state + B * u[0]) + B * u[1])**2) + 0.1 * sum(u**2)",
        variables={"u": Variable(size=2, min=-0.4, max=0.4)},
        parameters={"state": Parameter(value=[0.9, -0.2], min=-1, max=1)},
        constants={"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5]},
    )
    return optigate.Design(problem, network=network, **choices)
