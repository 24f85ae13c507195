"""The reference solvers, against optima that are known from elsewhere."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from optigate import Parameter, Problem, Variable, load
from optigate.methods.checker import NO_REFERENCE, CaseChecker
from optigate.problem.sampling import drawn_cases, given_cases
from optigate.reference.flows.tuning.hard_cases import edge_cases
from optigate.reference.oracle.oracle import Oracle
from optigate.support.runs import Runs, Status
from support import DATA, needs_shared


def test_bounded_least_squares_with_a_condition_of_1e9_agrees_with_bvls():
    matrix = np.vstack([1e4 * np.random.default_rng(0).normal(size=(3, 6)), np.eye(6)])
    problem = Problem(
        minimize="sum((A @ x - b)**2)",
        variables={"x": Variable(size=6, min=0, max=1)},
        parameters={"b": Parameter(size=9, min=[-3e4] * 3 + [0] * 6, max=[3e4] * 3 + [1] * 6)},
        constants={"A": matrix},
    )
    cases = drawn_cases(problem.inputs, 50, seed=1)
    expected = [lsq_linear(matrix, b, (0, 1), method="bvls", tol=1e-14).x for b in cases["b"]]
    assert np.abs(Oracle(problem.model).solve_all(cases).x - expected).max() < 1e-6


def test_matrices_that_depend_on_the_case_are_solved_exactly_and_all_at_once():
    problem = Problem(
        minimize="w * x**2 + y**2",
        subject_to="a * x + y >= 1",
        variables={"x": Variable(), "y": Variable()},
        parameters={"w": Parameter(min=0.1, max=10), "a": Parameter(min=-2, max=2)},
    )
    oracle = Oracle(problem.model)
    cases = drawn_cases(problem.inputs, 200, seed=1)
    y = 1 / (1 + cases["a"] ** 2 / cases["w"])
    assert oracle.quick
    assert np.abs(oracle.solve_all(cases).x - np.hstack([cases["a"] / cases["w"] * y, y])).max() < 1e-10


def test_edge_cases_lie_just_inside_the_feasible_inputs():
    problem = Problem(
        minimize="x**2 + y**2",
        subject_to="x + y >= p",
        variables={"x": Variable(max=0.25), "y": Variable(max=0.25)},
        parameters={"p": Parameter(min=0, max=1)},
    )
    oracle = Oracle(problem.model)
    cases = drawn_cases(problem.inputs, 100, seed=1)
    assert ((oracle.solve_all(cases).status == Status.INFEASIBLE) == (cases["p"][:, 0] > 0.5)).all()
    edge = edge_cases(oracle, cases, 10)["p"]
    assert len(edge) == 10
    assert ((edge > 0.499) & (edge <= 0.5 + 1e-9)).all()


def test_an_answer_without_a_reliable_reference_is_neither_confirmed_nor_called_wrong():
    problem = Problem(minimize="x**3 + p * x", variables={"x": Variable()}, parameters={"p": Parameter(value=1)})
    checker = CaseChecker(problem, 1e-3)
    (result,) = checker.results(checker.cases(None), Runs(np.zeros((1, 1)), np.array([0]), np.array([1])))
    assert (result.status != "converged", result.wrong) == (True, False)
    assert NO_REFERENCE in result.note


@needs_shared
@pytest.mark.parametrize("name", ["allocation", "buck", "buck-supply", "wall", "friction-pyramids", "safety-filter"])
def test_reported_problems_have_their_published_optima(name):
    problem = load(DATA / f"reported/{name}.toml")
    data = np.load(DATA / f"reported/{name}.npz")
    optima = Oracle(problem.model).solve_all(given_cases(problem.inputs, {key: data[key] for key in problem.inputs}))
    given = [variable for variable in problem.whole_variables if f"{variable.name}_star" in data]
    assert given
    for variable in given:
        expected = data[f"{variable.name}_star"].reshape(len(optima.x), -1)
        assert ((optima.status == Status.INFEASIBLE) == np.isnan(expected).any(axis=1)).all()
        assert np.nanmax(np.abs(optima.x[:, variable.indices] - expected)) <= 1e-4 * np.nanmax(np.abs(expected))


def test_more_cases_than_the_oracle_keeps_are_still_solved_in_one_batch(monkeypatch):
    problem = load("mpc-masses")
    oracle = Oracle(problem.model)
    monkeypatch.setattr("optigate.reference.oracle.oracle._KEPT_CASES", 5)
    monkeypatch.setattr(oracle, "_alone", lambda case: pytest.fail("a case was left to the slow solver"))
    assert all(optimum.found for optimum in oracle.optima(drawn_cases(problem.inputs, 20, seed=1)))
