"""Whole cores for cones, kinks and nonlinear inequalities, judged by their own status on fresh inputs."""

import numpy as np
import pytest

import optigate
from optigate import Design, Parameter, Problem, Variable
from optigate.hdl.flows.estimate import estimate
from optigate.problem.sampling import drawn_cases, given_cases
from optigate.reference.oracle.oracle import DesignOracle
from support import DATA, design, needs_shared, x_error

NEAR = "sum((x - wish)**2)"


def stated(objective, *constraints, reach=3.0, outputs=None, **ranges):
    parameters = {"wish": Parameter(value=reach * np.array([0.5, -0.4, 0.3]), min=-reach, max=reach)}
    parameters |= {name: Parameter(value=high, min=low, max=high) for name, (low, high) in ranges.items()}
    return Problem(
        minimize=objective,
        subject_to=constraints,
        variables={"x": Variable(size=3)},
        parameters=parameters,
        outputs=outputs,
    )


def solved_draws(core):
    return core.solve(drawn_cases(core.problem.inputs, 100, seed=91))


def verdicts(results):
    return {(result.core_status, result.status) for result in results}


@pytest.mark.slow
def test_a_motor_drive_stays_in_its_voltage_circle():
    core = design("motor-drive")
    cases = drawn_cases(core.problem.inputs, 100, seed=91)
    results = core.solve(cases)
    assert verdicts(results) == {("converged", "converged")}
    used = np.linalg.norm([result.x for result in results], axis=1) / (cases["supply"][:, 0] / np.sqrt(3))
    assert used.min() < 0.9
    assert used.max() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(lambda: stated(NEAR, "norm(x) <= radius", radius=(0, 2)), id="a radius that shrinks to nothing"),
        pytest.param(lambda: stated(NEAR, "norm(x) <= 2e-4", reach=5e-4), id="a ball in small units"),
        pytest.param(lambda: stated(NEAR, "norm(x[:2]) <= mu * x[2]", mu=(0.3, 0.9)), id="friction as an input"),
        pytest.param(lambda: "landing", id="landing"),
    ],
)
def test_fresh_inputs_are_solved_cold_and_warm(problem, caplog):
    core = Design(problem())
    assert verdicts(solved_draws(core)) == {("converged", "converged")}
    assert verdicts(core.solve(drawn_cases(core.problem.inputs, 100, seed=92), warm=True)) == {("converged",) * 2}
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.slow
def test_a_plane_that_misses_the_ball_is_never_converged():
    core = Design(stated(NEAR, "norm(x) <= 1", "sum(x) == total", total=(0, 2.2)), network="splitting")
    totals = np.linspace(0, 2.2, 45)
    for total, result in zip(totals, core.solve({"total": totals}), strict=True):
        assert result.status == ("converged" if total < np.sqrt(3) else "infeasible")
        assert (result.core_status == "converged") == (total < np.sqrt(3))


@pytest.mark.slow
@pytest.mark.parametrize("network", ["primal-dual", "penalty"])
def test_a_smooth_nonlinear_inequality(network):
    """The first row binds, and the slacks of the others must take up their room."""
    problem = Problem(
        minimize="(x[0] - 0.5)**2 + (x[1] - 3)**2 + (x[2] + 1)**2",
        subject_to=["exp(x[0]) + x[1]**2 <= 2", "x[1]**3 <= 8", "x[2]**2 + x[2] <= 5"],
        variables={"x": Variable(size=3, min=-3, max=3)},
    )
    result = Design(problem, network=network).solve()[0]
    assert (result.core_status, result.status) == ("converged", "converged")
    multiplier = (3 - result.x[1]) / result.x[1]
    assert np.exp(result.x[0]) + result.x[1] ** 2 == pytest.approx(2, abs=5e-3)
    assert 2 * (0.5 - result.x[0]) == pytest.approx(multiplier * np.exp(result.x[0]), abs=1e-2)
    assert result.x[2] == pytest.approx(-1, abs=2e-3)


def test_an_output_is_judged_against_the_nearest_of_many_optima():
    """Any x[0] from 0 to 1.5 is optimal, with x[1] making up the rest."""
    problem = stated("(x[0] + x[1] - 2)**2 + norm(x, 1)", outputs=["x[0]"])
    oracle, case = DesignOracle(problem), given_cases(problem.inputs)
    for answer, nearest in ((0.1, 0.1), (1.4, 1.4), (1.7, 1.5)):
        optimum = oracle.nearest(case, np.array([answer]), 1e-3)
        assert optimum.x == pytest.approx([nearest, 1.5 - nearest, 0], abs=1e-4)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "cycles"),
    [
        ("voltage-circle", "v", 300),
        pytest.param("rocket", "U", 2600, marks=pytest.mark.large),
        pytest.param("lasso", "x", 14_000, marks=pytest.mark.large),
    ],
)
def test_the_reported_problems_pass_verify_and_check(name, variable, cycles, tmp_path):
    core = Design(DATA / f"reported/{name}.toml")
    built = core.build(tmp_path)
    with np.load(DATA / f"reported/{name}.npz") as file:
        data = dict(file)
    inputs = {key: data[key] for key in built.problem.inputs}
    results = built.solve(inputs)
    for index, result in enumerate(results):
        assert result.core_status == "converged"
        assert x_error(result.variables[variable], data[f"{variable}_star"][index]) <= 1e-3
    slowest = np.argsort([result.steps for result in results])[-4:]
    verified = built.verify({key: rows[slowest] for key, rows in inputs.items()})
    assert verified.passed
    assert max(result.cycles for result in verified.results) <= cycles
    assert estimate(core._candidate.schedule).luts <= 20_000  # With a chain for each stage, the rocket takes 74,000.
    assert optigate.check(tmp_path, draws=400).wrong == 0
