from functools import cache

import pytest
from flows import flow

from optigate import Design, Parameter, Problem, Variable
from optigate.methods.choice import compiler_for
from optigate.problem.sampling import drawn_cases
from support import BALANCING, WALKING, needs_shared


@needs_shared
@pytest.mark.parametrize("path", [WALKING, BALANCING], ids=lambda path: path.stem)
def test_a_controller_stays_within_the_tolerance_from_warm_starts(path):
    results = flow(path).solve(warm=True)
    assert {result.status for result in results} == {"converged"}
    assert max(result.error for result in results) <= 1e-3


@cache
def with_momentum(name):
    return compiler_for(name, {"network": "primal-dual", "options": {"momentum": 0.375}})


@pytest.mark.parametrize("model", ["float", "fixed"])
@pytest.mark.parametrize("name", ["fractional-interior", pytest.param("optical-filter-snr", marks=pytest.mark.slow)])
def test_a_state_with_momentum_does_not_stop_where_it_turns_round(name, model):
    compiler = with_momentum(name)
    cases = drawn_cases(compiler.problem.inputs, 150, seed=99)
    runs = compiler.run(cases, model, warm=True)
    assert not runs.status.any()
    assert compiler.checker.oracle.answer_errors(cases, runs.x, 1e-3).max() <= 1e-3


def test_a_core_whose_checked_cases_converge_warm_gives_no_warning(caplog):
    solved = flow("mpc-masses")
    statuses = {result.status for result in solved.solve(solved.target.cases, warm=True)}
    assert "always starts cold" not in caplog.text
    assert statuses == {"converged"}


@pytest.mark.parametrize(("weight", "early"), [(1e-6, True), (1, False)])
def test_a_core_that_could_stop_early_from_a_warm_start_starts_cold(weight, early, tmp_path):
    """A cold start puts y on its optimum. A warm one leaves it where the last case had it."""
    problem = Problem(
        minimize=f"(x - p)**2 + {weight} * (y - p)**2",
        variables={"x": Variable(min=-2, max=2), "y": Variable(min=-2, max=2, start="p")},
        parameters={"p": Parameter(min=-1, max=1)},
    )
    built = Design(problem, network="projection").build(tmp_path)
    checked = built.verify({"p": [1, -1, 0.5, 0.5]}, warm=True)
    assert checked.passed
    assert max(result.error for result in checked.results) <= 1e-3
    assert any("always starts cold" in text for text in built.warnings) == early
    assert ("ignored: every solve starts cold" in (tmp_path / "README.md").read_text()) == early
    assert (checked.results[-1].steps == built.solve({"p": 0.5})[0].steps) == early


def test_a_core_recovers_by_itself_on_the_solve_after_an_overflow(tmp_path):
    problem = Problem(
        minimize="(x - p)**2 + (y - x)**2",
        variables={"x": Variable(), "y": Variable()},
        parameters={"p": Parameter(min=-1, max=1)},
    )
    built = Design(problem, network="projection").build(tmp_path)
    (cold,) = built.solve({"p": 0.5})
    checked = built.verify({"p": [0.5, 0.5, 1000, 0.5]}, warm=True)
    _, again, spoilt, recovered = checked.results
    assert checked.mismatches == 0
    assert again.steps < cold.steps
    assert spoilt.core_status == "overflow"
    assert (recovered.core_status, recovered.steps, recovered.x.tolist()) == ("converged", cold.steps, cold.x.tolist())
