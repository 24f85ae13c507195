from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from optigate import Design, Formula, OptigateError, Parameter, Problem, Solver, Time, Variable, load
from optigate.reference.flows.tuning.tracking import MovingOptimum, ZhangTracker
from support import DATA, design, needs_shared

ARM = DATA / "reported/joint-limits.toml"


def followed(problem, given=None, formula="three-step", gain=None):
    """The times that the float64 answers are meant for, and the answers."""
    moving = MovingOptimum(problem)
    formula = Formula.parse(formula)
    runs = ZhangTracker(moving, formula, gain or formula.best_step, trials=2).run(moving.stream(given))
    assert not runs.status.any()
    return problem.time.sample * np.arange(1, len(runs.x) + 1), runs.x


def coupled(gap, **changes):
    """With a <= 0.5, the optimum is a = min(sin t, 0.5) and b = cos t + (sin t - a) / 2."""
    arguments = {
        "minimize": "(a - sin(t))**2 + (b - cos(t))**2 + (a - sin(t)) * (b - cos(t))",
        "variables": {"a": Variable(max=0.5), "b": Variable()},
        "time": Time(sample=gap, stop=4),
    }
    return Problem(**arguments | changes)


def coupled_errors(t, x, limit):
    a = np.minimum(np.sin(t), limit)
    return np.abs(x - np.column_stack([a, np.cos(t) + (np.sin(t) - a) / 2])).max(axis=1)


@pytest.mark.parametrize(("formula", "order"), [("euler", 1), ("three-step", 2), ("four-step", 3)])
def test_the_order_holds_on_a_bound_and_a_switch_costs_the_second(formula, order):
    held, switching = [], []
    for gap in (0.004, 0.002):
        t, x = followed(coupled(gap), formula=formula)
        errors = coupled_errors(t, x, 0.5)
        held.append(errors[(t > 1.8) & (t < 2.5)].max())
        switching.append(errors[t > 0.3].max())
        assert x[:, 0].max() == 0.5
    assert held[0] / held[1] == pytest.approx(2 ** (order + 1), rel=0.15)
    assert switching[1] < 2 * 0.002**2


def test_a_bound_that_moves_with_time_is_met_exactly():
    variables = {"a": Variable(max="0.5 + 0.2 * sin(3 * t)"), "b": Variable()}
    t, x = followed(coupled(0.01, variables=variables))
    limit = 0.5 + 0.2 * np.sin(3 * t)
    assert (x[:, 0] - limit).max() < 1e-14
    assert coupled_errors(t, x, limit)[(t > 1.5) & (t < 2)].max() < 1e-5


def test_a_sampled_bound_is_extrapolated_but_not_from_a_jump():
    problem = coupled(
        0.01, variables={"a": Variable(max="u"), "b": Variable()}, parameters={"u": Parameter(min=0, max=1)}
    )
    sampled = 0.01 * np.arange(400)
    t, x = followed(problem, {"u": 0.5 + 0.2 * np.sin(3 * sampled)})
    assert coupled_errors(t, x, 0.5 + 0.2 * np.sin(3 * t))[(t > 1.3) & (t < 2)].max() < 1e-5
    stepped = np.where(sampled < 1.5, 0.2, 0.6)
    t, x = followed(problem, {"u": stepped})
    assert (x[:, 0] <= stepped).all()
    assert x[152:200, 0] == pytest.approx(0.6)


def test_an_inequality_and_a_pinned_variable():
    problem = Problem(
        minimize="(a - sin(t))**2 + (b - cos(t))**2 + (c - a)**2 - a**2 + 2 * a * 0.25",
        subject_to=["a + b <= 1", "2 * c == 0.5"],
        variables={name: Variable() for name in "abc"},
        time=Time(sample=0.01, stop=3),
    )
    t, x = followed(problem)
    excess = np.maximum(np.sin(t) + np.cos(t) - 1, 0) / 2
    assert np.abs(x - np.column_stack([np.sin(t) - excess, np.cos(t) - excess, 0 * t + 0.25]))[5:].max() < 2e-4


def test_the_continuous_network_keeps_to_the_bounds():
    t, x = Design(coupled(0.05), step=0.6).trajectory(model="ode")
    assert coupled_errors(t, x, 0.5)[t > 2].max() < 1e-6
    assert x[:, 0].max() == 0.5


def test_a_core_meets_bounds_that_its_samples_never_reached():
    t = 0.02 * np.arange(200)
    wave = np.column_stack([np.sin(t + 1), np.cos(0.7 * t)])
    problem = Problem(
        minimize="sum((x - g)**2) + (x[0] - g[0]) * (x[1] - g[1])",
        variables={"x": Variable(size=2, min=-0.7, max=0.9)},
        parameters={"g": Parameter(size=2, min=-2, max=2, samples=0.2 * wave)},
        time=Time(sample=0.02),
    )
    core = Design(problem)
    assert core.solve({"g": 1.8 * wave})[0].status == "converged"
    x = core.trajectory({"g": 1.8 * wave})[1]
    assert -0.7 <= x.min() < -0.699
    assert 0.899 < x.max() <= 0.9


def test_the_portfolio_follows_slsqp():
    problem = load("portfolio-time-varying")
    c = problem.constants
    t, x = followed(problem)
    for index in range(20, len(t), 60):
        mu = c["mean"] + c["trend"] * t[index] + c["swing"] * np.sin(t[index] / c["period"] + c["phase"])
        best = minimize(
            lambda w, mu=mu: (c["r"] - mu @ w) / np.sqrt(w @ c["Q"] @ w),
            np.full(5, 0.2),
            bounds=[(0, 1)] * 5,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        )
        assert x[index] == pytest.approx(best.x, abs=2e-4)
    assert x[20:, 2].min() == 0 < x[20:, 2].max()


@needs_shared
def test_the_arm_within_its_joint_limits_beats_late_exact_optima():
    arm = design(ARM)
    moving = MovingOptimum(arm.problem)
    x = arm.trajectory()[1][1:]
    exact = moving.optima.near(moving.instants(moving.stream()), x)[0]
    after_start = slice(2, None)
    late = np.sqrt(np.mean((exact[1:-1] - exact[after_start]) ** 2))
    assert np.sqrt(np.mean((x - exact)[after_start] ** 2)) < late / 5
    assert (np.clip(x, *arm.problem.model.box) == x).all()
    at_pi = arm.problem.replace(time=replace(arm.problem.time, sample=np.pi / 314))
    assert followed(at_pi)[1][313] == pytest.approx([0.0571386, 0.9, 1], abs=1e-5)


@pytest.mark.slow
@needs_shared
def test_the_arm_verifies_as_a_streaming_core(tmp_path):
    checked = design(ARM).build(tmp_path).verify()
    assert checked.passed
    assert checked.results[0].status == "converged"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver": Solver(options={"trials": 9})}, "from 1 to 4"),
        ({"minimize": "a * sin(t) + b"}, "singular"),
        ({"minimize": "sum((a - t)**2)", "variables": {"a": Variable(size=25, min=0)}}, "limited to 24"),
    ],
)
def test_what_cannot_be_tracked_is_refused(changes, message):
    with pytest.raises(OptigateError, match=message):
        Design(coupled(0.1, **changes)).solve(model="float")
