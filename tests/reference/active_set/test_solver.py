import numpy as np
import pytest

import optigate
from optigate import Parameter, Variable
from optigate.problem.sampling import design_cases
from optigate.reference.active_set.program import Unsuited, quadratic_program
from optigate.reference.active_set.scaling import normalised
from optigate.reference.active_set.solver import solve
from optigate.reference.active_set.tableau import tableau_of
from optigate.support.runs import Status
from random_qps import RandomQP


def tableau(problem):
    cases = design_cases(problem.inputs, 64)
    return normalised(tableau_of(quadratic_program(problem.model, cases)), cases)


@pytest.mark.parametrize("seed", range(24))
def test_awkward_qps_agree_with_daqp(seed):
    qp = RandomQP.of(seed)
    cases = qp.cases(200)
    status, x = qp.optima(cases)
    runs = solve(tableau(qp.problem), cases)
    assert {Status.CONVERGED, Status.INFEASIBLE} == set(status)
    assert runs.status.tolist() == status.tolist()
    assert np.abs(runs.x - x)[status == Status.CONVERGED].max() < 1e-9


def double_integrator(minimize, subject_to, variables, constants):
    state = Parameter(size=2, min=-1, max=1)
    problem = {"subject_to": subject_to, "variables": variables, "constants": constants, "outputs": ["u[0]"]}
    return optigate.Problem(minimize=minimize, parameters={"state": state}, **problem)


def test_stages_cost_what_the_condensed_form_does():
    horizon, a, b = 6, np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5])
    u = Variable(size=horizon, min=-1, max=1)
    stages = double_integrator(
        "sum(X[1:]**2) + sum(u**2)",
        ["X[0] == state", "X[1:, 0] == X[:-1] @ A[0] + B[0] * u", "X[1:, 1] == X[:-1] @ A[1] + B[1] * u"],
        {"X": Variable(size=[horizon + 1, 2], min=-2, max=2), "u": u},
        {"A": a, "B": b},
    )
    powers = [np.linalg.matrix_power(a, k) for k in range(horizon + 1)]
    forced = np.vstack(
        [np.column_stack([powers[i - j] @ b * (j <= i) for j in range(horizon)]) for i in range(horizon)]
    )
    condensed = double_integrator(
        "sum((E @ state + G @ u)**2) + sum(u**2)",
        ["-2 <= E @ state + G @ u <= 2"],
        {"u": u},
        {"E": np.vstack(powers[1:]), "G": forced},
    )
    cases = design_cases(stages.inputs, 200)
    assert (tableau(stages).size, tableau(stages).forced) == (3 * horizon, 0)  # A row for each limit, and no more.
    assert solve(tableau(stages), cases).x == pytest.approx(solve(tableau(condensed), cases).x, abs=1e-10)


def test_an_unconstrained_optimum_takes_one_step_and_each_bound_one_more():
    variables = {"x": Variable(size=3, min=-1, max=1)}
    problem = optigate.Problem(
        minimize="sum((x - c)**2)", variables=variables, parameters={"c": Parameter(size=3, value=1)}
    )
    runs = solve(tableau(problem), {"c": np.array([[0.5, 0, 0], [2, 0, 0], [2, -3, 4]])})
    assert runs.steps.tolist() == [1, 2, 4]
    assert runs.x == pytest.approx(np.array([[0.5, 0, 0], [1, 0, 0], [1, -1, 1]]))


@pytest.mark.parametrize(
    ("objective", "constraint", "reason"),
    [
        ("sum(x)", "x <= 1", "not positive definite"),
        ("x[0]**2", "x <= 1", "not positive definite"),
        ("sum(x**4)", "x <= 1", "not quadratic"),
        ("sum(x**2)", "x[0] * x[1] == 1", "not linear"),
        ("sum(x**2) + norm(x, 1)", "x <= 1", "kinks"),
    ],
)
def test_other_problems_are_unsuited(objective, constraint, reason):
    problem = optigate.Problem(minimize=objective, subject_to=[constraint], variables={"x": Variable(size=2, min=-3)})
    with pytest.raises(Unsuited, match=reason):
        tableau(problem)
