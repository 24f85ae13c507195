"""Small problems that ask for a supervisor."""

from functools import cache

from optigate import Design, Loop, Parameter, Problem, Variable

NETWORKS = ["active-set", "splitting"]


def follower(target=None, move=None, **keys):
    """Two moves follow a target, at most 0.5 from the moves before. Their sum must reach `least`, if it can."""
    return Problem(
        name="follower",
        minimize="sum((u - target)**2) + 0.3 * u[0] * u[1]",
        subject_to=["-0.5 <= u - previous <= 0.5", "sum(u) >= least"],
        variables={"u": Variable(size=2, min=-1.3, max=1.1, start=0.25, **(move or {}))},
        parameters={
            "target": Parameter(value=[1, -2], min=-3, max=2, **(target or {})),
            "least": Parameter(value=-3, min=-3, max=-2.7),
            "previous": Parameter(value=[0.1, 0], min=-1.3, max=1.1, keep="u"),
            "position": Parameter(value=[0, 0], min=-5, max=5),
        },
        loop=Loop(next={"position": "0.7 * position + u", "target": "[1, -2] - 0.4 * position"}, samples=12),
        **keys,
    )


PROBLEMS = {
    "keep": follower,
    "hold": lambda: follower(fallback="hold"),
    "law": lambda: follower(fallback={"u[0]": "0.7 * target[1] - previous[0]"}),
    "everything": lambda: follower(
        {"codes": [0, 4000]}, {"codes": [-128, 127]}, fallback={"u[0]": "0.7 * target[1] - previous[0]"}
    ),
}


@cache
def supervised(name, network, **choices):
    return Design(PROBLEMS[name](), network=network, **choices)
