"""Writes the bundled `aircraft` from its equations of motion, and `arm` from its kinematics."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path

import numpy as np
from scipy.linalg import expm

from optigate.problem.model import pick
from optigate.problem.sampling import join
from optigate.reference.oracle.oracle import Oracle

EXAMPLES = Path(__file__).parents[1] / "optigate/examples"

# The aircraft's states are its speed (m/s off trim), angle of attack (°), pitch rate (°/s) and pitch (°).
# Its inputs are the elevator and the flaperons (°). The positive entry in row 3 makes it unstable.
MOTION = [[-0.02, -0.25, 0, -0.171], [-0.01, -1.2, 0.99, 0], [0, 22.0, -0.9, 0], [0, 0, 1, 0]]
SURFACES = [[-0.02, -0.04], [-0.15, -0.28], [-15.0, -2.0], [0, 0]]
PERIOD = 0.05  # Seconds.

# The arm's Denavit-Hartenberg table, one row a joint: offset along z (m), length along x (m), twist about x.
LINKS = [(0.2, 0, np.pi / 2), (0, 0.4, 0), (0, 0.35, 0), (0.12, 0, np.pi / 2), (0.1, 0, -np.pi / 2), (0.09, 0, 0)]
JOINT_LIMIT = 2.6  # Radians, either way.
POSES = 48
LOOP_LENGTH = 100


def _rows(matrix: np.ndarray, digits: int) -> str:
    return "[\n" + "".join(f"    {row.tolist()},\n" for row in np.round(matrix, digits) + 0.0) + "]"


def aircraft_text() -> str:
    held = expm(PERIOD * np.block([[np.array(MOTION), np.array(SURFACES)], [np.zeros((2, 6))]]))
    return f"""\
# An unstable aircraft pitches to a target, with its control surfaces and its angle of attack limited.
# The states are speed (m/s off trim), angle of attack, pitch rate and pitch; the inputs are elevator and flaperons.
# Angles are in degrees. Row k of X and U belongs to stage k, and a stage lasts {PERIOD} s.
minimize = "10 * sum((X[1:, 3] - target)**2) + 10 * sum(X[1:, 1]**2) + 0.2 * sum(U**2)"
subject_to = [
    "X[0] == state",
    "X[1:] == X[:-1] @ A.T + U @ B.T",
    "-1 <= X[1:, 1] <= 1",
]
outputs = ["U[0]"]

[variables]
X = {{ size = [11, 4] }}
U = {{ size = [10, 2], min = -25, max = 25 }}

[parameters]
state = {{ value = [0, 0, 0, 0], min = [-10, -1.05, -17, -6], max = [10, 1.05, 17, 6] }}
target = {{ value = 4, min = -5, max = 5 }}

[loop]
samples = 60
next = {{ state = "A @ state + B @ U[0]" }}

[constants]
A = {_rows(held[:4, :4], 6)}
B = {_rows(held[:4, 4:], 6)}
"""


def jacobian(angles: np.ndarray) -> np.ndarray:
    """The hand's linear and then angular speed, for a unit speed of each joint."""
    frames = [np.eye(4)]
    for angle, (offset, length, twist) in zip(angles, LINKS, strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        turn = np.array([[cos, -sin, 0, 0], [sin, cos, 0, 0], [0, 0, 1, offset], [0, 0, 0, 1]])
        cos, sin = np.cos(twist), np.sin(twist)
        link = np.array([[1, 0, 0, length], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]])
        frames.append(frames[-1] @ turn @ link)
    hand = frames[-1][:3, 3]
    return np.array([[*np.cross(frame[:3, 2], hand - frame[:3, 3]), *frame[:3, 2]] for frame in frames[:-1]]).T


def arm_cases(number: int, seed: int) -> dict[str, np.ndarray]:
    """Random poses, in a fifth of whose joints the limit is near, each with a random move of the hand."""
    random = np.random.default_rng(seed)
    angles = random.uniform(-JOINT_LIMIT, JOINT_LIMIT, (number, len(LINKS)))
    near_limit = np.sign(angles) * (JOINT_LIMIT - random.uniform(0, 0.02, angles.shape))
    angles = np.where(random.uniform(size=angles.shape) < 0.2, near_limit, angles)
    return {
        "J": np.array([jacobian(pose).ravel() for pose in angles]),
        "angle": angles,
        "wanted": random.uniform(-0.01, 0.01, (number, 6)),
    }


def arm_text() -> str:
    cases = arm_cases(POSES, seed=0)
    return f"""\
# Differential inverse kinematics of a six-joint arm: the joint moves (rad) that best give a small move of the hand.
# The Jacobian J changes with the pose, so the core forms and inverts the Hessian itself.
# The damping keeps the moves small near a singular pose. The samples are {POSES} random poses.
minimize = "sum((J @ move - wanted)**2) + damping * sum(move**2)"
subject_to = ["-limit <= angle + move <= limit"]

[variables]
move = {{ size = 6, min = -0.02, max = 0.02 }}

[constants]
damping = 0.01
limit = {JOINT_LIMIT}

[parameters.wanted]  # Metres, then radians.
size = 6
min = -0.01
max = 0.01
samples = {_rows(cases["wanted"], 4)}

[parameters.angle]
size = 6
min = {-JOINT_LIMIT}
max = {JOINT_LIMIT}
samples = {_rows(cases["angle"], 3)}

[parameters.J]  # One pose a line, row after row.
size = [6, 6]
samples = {_rows(cases["J"], 3)}
"""


if __name__ == "__main__":
    (EXAMPLES / "aircraft.toml").write_text(aircraft_text(), encoding="utf-8")
    (EXAMPLES / "arm.toml").write_text(arm_text(), encoding="utf-8")


def disturbed_loop(data: Mapping[str, np.ndarray], oracle: Oracle, samples: int, seed: int) -> dict[str, np.ndarray]:
    """The feasible samples of loops around the plant in `data`, under exact optima.

    Each loop starts from one of the recorded states. Every sample adds noise of a hundredth of their spread, and one
    in 30 brings another of the recorded targets.
    """
    random = np.random.default_rng(seed)
    loops = samples // LOOP_LENGTH

    def recorded(name: str) -> np.ndarray:
        return data[name][random.integers(len(data[name]), size=loops)]

    case = {name: recorded(name) for name in ("state", "target")}
    visited, feasible = [], []
    for _ in range(LOOP_LENGTH):
        optima = oracle.solve_all(case)
        visited.append(case)
        feasible.append(optima.found)
        moved = case["state"] @ data["A"].T + optima.x[:, : data["B"].shape[1]] @ data["B"].T
        moved += 0.01 * data["state"].std(axis=0) * random.normal(size=moved.shape)
        case = {
            "state": np.where(optima.found[:, None], moved, recorded("state")),
            "target": np.where(random.uniform(size=(loops, 1)) < 1 / 30, recorded("target"), case["target"]),
        }
    in_turn = np.arange(LOOP_LENGTH * loops).reshape(LOOP_LENGTH, loops).T[np.transpose(feasible)]
    return pick(reduce(join, visited), in_turn)
