import runpy

import cvxpy as cp
import numpy as np
import pytest

from optigate import Design, OptigateError, from_cvxpy
from optigate.problem.model import pick
from optigate.problem.sampling import drawn_cases
from optigate.reference.oracle.oracle import DesignOracle
from support import DATA, needs_shared, x_error

TABLE = np.array([[1.5, -2.0, 0.5], [0.25, 4.0, -1.0]])


def by_cvxpy(model, case):
    for parameter in model.parameters():
        parameter.value = case[parameter.name()].reshape(parameter.shape)
    for variable in model.variables():
        variable.value = None
    model.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return {variable.name(): variable.value for variable in model.variables()}


def test_a_core_keeps_names_shapes_and_the_objective():
    x, gain = cp.Variable((2, 3), name="X 1", nonneg=True), cp.Variable(name="gain")
    target = cp.Parameter((2, 3), name="target", value=TABLE)
    model = cp.Problem(cp.Maximize(3 + gain - cp.sum_squares(x - target) - cp.abs(gain - 1) * 2), [cp.sum(x) <= 5])
    result = Design(from_cvxpy(model)).solve({"target": TABLE * 1.05})[0]
    assert np.array_equal(target.value, TABLE)
    wanted = by_cvxpy(model, {"target": TABLE * 1.05})
    assert list(result.variables) == list(wanted)
    assert x_error(result.variables["X 1"], wanted["X 1"]) <= 1e-3
    assert result.objective == pytest.approx(model.value, abs=3e-2)


MODELS = {
    "parameters inside matrices": lambda X, P, p: (cp.sum_squares(P.T @ X), [cp.multiply(P, X)[0] @ P[1] >= p]),
    "not DPP": lambda X, P, p: (cp.sum_squares(X / (1 + p**2)), [cp.sum(X) == cp.abs(p) * cp.exp(p)]),
    "norms by axis": lambda X, P, p: (cp.norm(X, 1), [cp.norm(X, 2, axis=0) <= [1, 2, 0.5], cp.norm(X, "fro") <= 2]),
    "a cone constraint": lambda X, P, p: (0, [cp.SOC(X[:, 2] + 1, X[:, :2], axis=1)]),
    "maxima and huber": lambda X, P, p: (cp.sum(cp.huber(X, 0.5)) - cp.sum(cp.min(X, axis=0)), [cp.pos(X - p) <= 1]),
    "orders and stacks": lambda X, P, p: (
        cp.quad_form(cp.vec(X, order="F"), np.diag(np.arange(6.0))) + cp.tv(cp.hstack([X[1], X[0, ::-1]])),
        [cp.vstack([X, 2 * X[[1, 0]]]) @ TABLE.T <= 3, cp.sum(X, axis=0, keepdims=True) >= np.array([[0, 1, 0.5]])],
    ),
    "other linear atoms": lambda X, P, p: (
        cp.trace(X[:, :2]) + cp.sum(cp.cumsum(X, axis=1)[:, 1]),
        [cp.kron(TABLE, X) <= 5, cp.diag(X[0]) >= -0.5],
    ),
    "atoms that CVXPY reduces": lambda X, P, p: (
        cp.sum_largest(cp.abs(X - cp.abs(p)), 2) + cp.quad_over_lin(X[0, :2], X[1, 1]) - cp.sqrt(X[1, 2]),
        [cp.pnorm(X[0], 3) <= 1],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_means_what_it_means_to_cvxpy(name):
    X, P, p = cp.Variable((2, 3), name="X"), cp.Parameter((2, 3), name="P", value=TABLE), cp.Parameter(name="p")
    p.value = 0.5
    cost, constraints = MODELS[name](X, P, p)
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - P) + cost + p), constraints)
    problem = from_cvxpy(model, ranges={"p": (-1, 1)})
    assert problem.output_shapes == {"X": (2, 3)}
    assert (problem.model.size > 6) == (name == "atoms that CVXPY reduces")
    oracle, cases = DesignOracle(problem), drawn_cases(problem.inputs, 3, seed=5)
    assert cases["p"].min() < 0 < cases["p"].max()
    for index in range(3):
        case = pick(cases, index)
        x = oracle.optimum(case).x
        assert x[:6] == pytest.approx(by_cvxpy(model, case)["X"].ravel(), abs=2e-4)
        assert problem.model.measure(case, x[None])[0][0] == pytest.approx(model.value, abs=1e-5)


def test_attributes_survive():
    cap = cp.Parameter(name="cap", value=0.25, nonneg=True)
    y, z = cp.Variable(3, name="y", nonneg=True), cp.Variable(2, name="z", bounds=[-1, cap])
    problem = from_cvxpy(cp.Problem(cp.Minimize(cp.square(cp.max(y)) + cp.sum_squares(y - [1, 1, -1]) + z[0] - z[1])))
    assert problem.inputs["cap"].low == 0
    optimum = DesignOracle(problem).optimum({"cap": np.array([[0.5]])})
    assert optimum.x == pytest.approx([2 / 3, 2 / 3, 0, -1, 0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda: cp.Variable(name="whole", integer=True), "whole is integer"),
        (lambda: cp.exp(cp.Variable()), "the objective: exp is not supported"),
        (lambda: cp.norm(cp.Variable((2, 2)), 2), "sigma_max is not supported"),
        (lambda: -cp.abs(cp.Variable()), "not convex"),
        (lambda: cp.Variable(name="a") + cp.Variable(name="a"), "share the name 'a'"),
        (lambda: cp.square(cp.Variable() - cp.Parameter(name="p")), "parameter p: give it a value"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(objective, message):
    with pytest.raises(OptigateError, match=message):
        from_cvxpy(cp.Problem(cp.Minimize(objective())))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["norm_inf_limit", "parameter_under_abs", "sign_attribute", "plant_as_parameters", "friction_cone"]
)
def test_the_reported_models_agree_with_cvxpy(name):
    model, ranges = runpy.run_path(str(DATA / "reported/cvxpy_models.py"))[name]()
    problem = from_cvxpy(model, ranges=ranges)
    cases = drawn_cases(problem.inputs, 100, seed=77)
    for index, result in enumerate(Design(problem).solve(cases or None)):
        assert result.core_status == "converged"
        for key, wanted in by_cvxpy(model, pick(cases, index)).items():
            assert x_error(result.variables[key], wanted) <= 1e-3
