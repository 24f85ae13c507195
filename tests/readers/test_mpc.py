import control
import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, signal

from optigate import Loop, OptigateError, Parameter, mpc
from optigate.problem.closed_loop import close_loop
from optigate.problem.sampling import given_cases
from optigate.reference.oracle.oracle import DesignOracle
from support import DATA, needs_shared

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
THREE = np.array([[0.9, 0.2, 0], [0, 0.8, 0.1], [0.1, 0, 1.05]]), np.array([[1, 0], [0.2, 0.5], [0, 1]])


def first_moves(problem, inputs=None):
    oracle = DesignOracle(problem)
    return oracle.outputs_of(oracle.solve_all(given_cases(problem.inputs, inputs)).x)


def from_file(name):
    data = np.load(DATA / f"mpc/{name}.npz")
    problem = mpc(
        *(data["A"], data["B"]),
        **{key: data[key] for key in "CQRT"},
        **{f"{kind}_{end}": data[kind + end] for kind in "uy" for end in ("min", "max")},
        **{key: Parameter(samples=data[key]) for key in ("state", "target")},
        horizon=10,
    )
    return problem, data["x_star"][:, : data["B"].shape[1]]


@needs_shared
@pytest.mark.parametrize("name", ["aircraft", "quadcopter"])
def test_a_public_plant_gives_the_first_moves_of_its_condensed_form(name):
    problem, expected = from_file(name)
    assert np.abs(first_moves(problem) - expected).max() < 1e-5


def test_with_the_riccati_cost_and_no_limits_it_is_the_regulator():
    gain = control.dlqr(A, B, np.diag([3.0, 1.0]), 0.2)[0]
    for horizon in (1, 4):
        problem = mpc(A, B, horizon=horizon, state=[1, -0.3], Q=[3, 1], R=0.2, terminal="riccati")
        assert first_moves(problem)[0] == pytest.approx(-gain @ [1, -0.3])


@pytest.mark.parametrize("soft", [{}, {"y": 2.0}, {"u": 1.0, "du": 0.5, "y": 30.0}])
@pytest.mark.parametrize("horizon", [1, 5])
def test_weights_and_limits_mean_what_cvxpy_makes_of_them(soft, horizon):
    a, b = THREE
    c, d = np.array([[1, 0, 0], [0, 1, 1]]), np.array([[0, 0], [0.1, 0]])
    start, before, aim = np.array([1, 0.5, -0.6]), np.array([0.1, 0.0]), np.array([-1, 0.5, 2])
    weight, last = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), np.diag([5.0, 0, 1])
    X, U = cp.Variable((horizon + 1, 3)), cp.Variable((horizon, 2))
    cost, constraints = 0, [X[0] == start]
    for k in range(horizon):
        change = U[k] - (U[k - 1] if k else before)
        y = c @ X[k] + d @ U[k]
        constraints.append(X[k + 1] == a @ X[k] + b @ U[k])
        cost += cp.quad_form(X[k + 1] - aim, weight if k < horizon - 1 else last)
        cost += 0.1 * cp.sum_squares(U[k]) + 0.3 * change[0] ** 2 + 0.2 * change[1] ** 2
        excesses = {"u": [cp.abs(U[k, 0]) - 0.4], "du": [-0.3 - change[0], cp.abs(change[1]) - 0.7], "y": [y[1] - 0.5]}
        for kind, listed in excesses.items():
            if kind in soft:
                cost += sum(soft[kind] * (cp.pos(excess) + cp.pos(excess) ** 2) for excess in listed)
            else:
                constraints += [excess <= 0 for excess in listed]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    limits = {"u_min": [-0.4, -np.inf], "u_max": [0.4, np.inf], "du_min": [-0.3, -0.7], "du_max": [np.inf, 0.7]}
    weights = {"Q": weight, "R": 0.1, "S": [0.3, 0.2], "terminal": last}
    given = {"state": start, "previous": before, "target": aim, "y_max": [np.inf, 0.5]}
    problem = mpc(control.ss(a, b, c, d, 1), horizon=horizon, soft=soft, **given, **weights, **limits)
    assert first_moves(problem)[0] == pytest.approx(U.value[0], abs=1e-4)


def test_systems_of_both_libraries_are_read_and_held():
    continuous = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]]
    expected = first_moves(mpc(A, B, horizon=3, state=[1, 0]))
    for plant, zoh in [
        ((control.ss(*continuous),), 0.1),
        ((signal.StateSpace(*continuous),), 0.1),
        ((continuous[0], [0, 1]), 0.1),
        ((control.ss(*continuous).sample(0.1),), None),
        ((signal.StateSpace(*continuous).to_discrete(0.1),), None),
    ]:
        assert first_moves(mpc(*plant, zoh=zoh, horizon=3, state=[1, 0])) == pytest.approx(expected)


def test_a_target_for_the_outputs_is_held_without_an_offset():
    problem = mpc([[0.9, 0.1], [0, 0.5]], [0, 1], C=[1, 0], Q=[4], horizon=6, state=[0, 0], target=2.0)
    case = given_cases(problem.inputs)
    for sample in range(60):
        case = problem.plant.advance(case, first_moves(problem, case)[0], sample)
    assert case["state"][0, 0] == pytest.approx(2, abs=1e-4)


def exact_loop(problem):
    return close_loop(problem.plant, problem.plant.start, DesignOracle(problem).run)


def test_a_limit_holds_for_the_output_that_the_input_feeds_directly():
    loop = exact_loop(mpc(control.ss(0.5, 1, -1, 2, dt=0.1), horizon=5, state=[0], target=[3], R=0.01, y_max=1))
    assert (2 * loop.given - loop.cases["state"]).max() == pytest.approx(1)


def test_a_weight_of_outputs_counts_the_direct_feed():
    c, d = np.array([[1.0, 0.5]]), np.array([[0.7]])
    gain = control.dlqr(A, B, 3 * c.T @ c, 0.2 + 3 * d.T @ d, 3 * c.T @ d)[0]
    problem = mpc(A, B, C=c, D=d, horizon=3, state=[1, -0.3], Q=[3], R=0.2, terminal="riccati")
    assert first_moves(problem)[0] == pytest.approx(-gain @ [1, -0.3])


@pytest.mark.parametrize("terminal", [None, "riccati"])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "source", [[[1]], [[1, 0.01], [0, 1]], [[0.96, 0.28], [-0.28, 0.96]]], ids=["constant", "ramp", "wave"]
)
def test_states_that_no_input_moves_leave_no_offset(source, turned, terminal):
    a = linalg.block_diag([[0.9, 0.1], [0, 0.8]], source)
    a[1, 2] = 0.2
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=a.shape))[0] if turned else np.eye(len(a))
    c, start = turn[:, 0], turn[:, 2:].sum(axis=1) / 2
    problem = mpc(turn @ a @ turn.T, 0.2 * turn[:, 1], C=c, horizon=8, state=start, target=1, R=0.01, terminal=terminal)
    assert exact_loop(problem).cases["state"][-10:] @ c == pytest.approx(1, abs=1e-5)


def test_a_call_of_the_first_release_gives_the_same_problem():
    limits = {"u_min": -2, "u_max": 2, "du_max": 0.5, "y_max": 3, "soft": {"y": 10}}
    problem = mpc(A, B, C=[1, 0], horizon=3, state=[1, 0], target=1, S=2, terminal="riccati", **limits)
    assert problem.minimize == (
        "sum(Q * (X[1:-1] - T @ target)**2) + sum(((X[-1] - T @ target) @ P) * (X[-1] - T @ target)) + "
        "sum(R * (U - Tu @ target)**2) + sum(S * (U[0] - previous)**2) + sum(S * (U[1:] - U[:-1])**2) + "
        "10.0 * sum(y_excess + y_excess**2)"
    )
    assert problem.subject_to == [
        "X[0] == state",
        "X[1:] == X[:-1] @ A.T + U @ B.T",
        "du_min <= (U[0] - previous) <= du_max",
        "du_min <= (U[1:] - U[:-1]) <= du_max",
        "X[1:] @ C.T - y_excess <= y_max",
    ]
    assert list(problem.parameters) == ["state", "target", "previous"] and not problem.supervision
    assert vars(problem.loop) == vars(Loop(next={"state": "A @ state + B @ U[0]", "previous": "U[0]"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": None}, "give the matrices A and B"),
        ({"A": [[1, 0]]}, "A: expected a square"),
        ({"B": [1, 2, 3]}, "B: expected a matrix that fits 2 states"),
        ({"C": [1, 2, 3]}, "C: expected a matrix that fits 2 states"),
        ({"A": control.ss(A, B, A, 0), "B": None}, "continuous"),
        ({"A": control.ss(A, B, A, 0, 0.1), "B": None, "zoh": 0.1}, "discrete already"),
        ({"A": control.tf([1, 0, 0], [1, 1], 1), "B": None}, "more zeros than poles"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"Q": [1, -1]}, "Q: a weight must be positive"),
        ({"Q": 0}, "nothing to control"),
        ({"R": [1, 2]}, "R: expected"),
        ({"terminal": "lqr"}, "terminal: expected"),
        ({"terminal": "riccati", "B": [0, 0]}, "Riccati"),
        ({"state": [1, 2, 3]}, "state: value: expected 2 entries"),
        ({"state": Parameter(min=-1)}, "state: give it"),
        ({"target": [1, 2, 3]}, "target: expected 2 states"),
        ({"target": 1, "C": [0, 1]}, "cannot hold"),
        ({"T": [1, 0]}, "no target"),
        ({"u_min": 1, "u_max": -1}, "u_min and u_max"),
        ({"soft": {"y": 1}}, "no y_min or y_max"),
        ({"soft": True}, "soft: expected"),
        ({"previous": 1}, "previous: only"),
        ({"samples": 0}, "samples must be"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(OptigateError, match=message):
        mpc(**{"A": A, "B": B, "horizon": 3, "state": [1, 0]} | changes)
