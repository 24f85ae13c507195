"""Kinks and cones: what they compute, what they are recognised as, and their optima beside CVXPY's."""

import cvxpy as cp
import numpy as np
import pytest

from optigate import OptigateError, Parameter, Problem, Time, Variable
from optigate.graph.nodes import evaluate
from optigate.problem.conic import conic_form
from optigate.problem.sampling import given_cases
from optigate.reference.flows.networks import NETWORKS
from optigate.reference.flows.networks.landscape import Landscape
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import discretise
from optigate.reference.oracle.conic import ConicSolver
from optigate.reference.oracle.oracle import DesignOracle
from optigate.support.runs import Status

A = np.array([[1.0, 0.5, 0.0], [-0.3, 2.0, 0.4], [0.2, 0.0, 1.5]])
Q = A.T @ A
WISH = np.array([2.0, -1.5, 0.7])
NEAR = "sum((x - wish)**2)"


def stated(objective, *constraints, low=None, **more):
    parameters = {"wish": Parameter(value=WISH, min=-3, max=3), "g": Parameter(value=0.8)}
    parameters["either"] = Parameter(value=0.5, min=-1, max=1)
    return Problem(
        minimize=objective,
        subject_to=constraints,
        variables={"x": Variable(size=3, min=low)},
        constants={"A": A, "Q": Q},
        parameters=parameters,
        **more,
    )


VALUES = {
    "norm(A * x)": lambda m: np.linalg.norm(m),
    "norm(A * x, 1) + norm(A * x, inf)": lambda m: np.abs(m).sum() + np.abs(m).max(),
    "norm(A * x, axis=0) @ [1, 2, 3]": lambda m: np.linalg.norm(m, axis=0) @ [1, 2, 3],
    "norm(A * x, ord=1, axis=-1) @ [1, 2, 3]": lambda m: np.linalg.norm(m, 1, axis=1) @ [1, 2, 3],
    "max(A * x) - min(A * x, axis=1)[1]": lambda m: m.max() - m[1].min(),
    "sum(max(A * x, 0.5, [1, 0, -1])) + sum(pos(A * x))": lambda m: np.maximum(m, [1, 0.5, 0.5]).sum() + m[m > 0].sum(),
    "sum(huber(A * x, 1.5))": lambda m: np.where(np.abs(m) < 1.5, m**2, 3 * np.abs(m) - 2.25).sum(),
}


@pytest.mark.parametrize("text", VALUES)
@pytest.mark.parametrize("name", ["x", "wish"])
def test_the_functions_agree_with_numpy(text, name):
    model = stated(text.replace("* x", f"* {name}")).model
    assert evaluate(model.objective, model.bind({"wish": WISH}, WISH)).item() == pytest.approx(VALUES[text](A * WISH))
    assert model.nonsmooth == (name == "x")


@pytest.mark.parametrize(
    ("constraint", "rows"),
    [
        ("abs(x) <= g", 6),
        ("norm(A @ x, inf) <= 1", 6),
        ("norm(x, 1) <= 1", 8),
        ("min(x) >= -1", 3),
        ("pos(x[0]) + x[1] <= 1", 2),
        ("abs(x) <= [1, inf, 2]", 4),
    ],
)
def test_a_bounded_maximum_is_plain_rows(constraint, rows):
    model = stated(NEAR, constraint).model
    assert (len(model.rows), model.size, model.nonsmooth) == (rows, 3, False)
    assert model.quadratic is not None


# The objective beside NEAR, the constraint, the terms, the epigraph variables, and both again for CVXPY.
CONVEX = [
    ("", "norm(x) <= g", "Ball", 0, lambda x: (0, [cp.norm(x) <= 0.8])),
    ("", "x[0]**2 + 4 * (x[1] - g)**2 <= g**2", "Ball", 0, lambda x: (0, [x[0] ** 2 + 4 * (x[1] - 0.8) ** 2 <= 0.64])),
    ("", "x @ Q @ x - x[1] <= g", "Ball", 0, lambda x: (0, [cp.quad_form(x, Q) - x[1] <= 0.8])),
    ("", "x[0]**2 + x[1]**2 <= x[2]", "Paraboloid", 0, lambda x: (0, [cp.sum_squares(x[:2]) <= x[2]])),
    ("", "norm(x[:2] - 1) <= 0.3 * x[2] + g <= 1.2", "Cone", 0, lambda x: (0, [
        cp.norm(x[:2] - 1) <= 0.3 * x[2] + 0.8, 0.3 * x[2] <= 0.4])),
    ("", "sqrt(x @ Q @ x + 1) <= 2 - x[0]", "Cone", 0, lambda x: (0, [cp.norm(cp.hstack([A @ x, 1])) <= 2 - x[0]])),
    ("", "x[0]**2 + x[1]**2 <= 0.25 * x[2]**2; x[2] >= 0", "Cone", 0, lambda x: (0, [cp.norm(x[:2]) <= 0.5 * x[2]])),
    ("", "x[0]**2 + x[2]**2 + 1 <= x[1]**2; x[1] <= 0", "Cone", 0, lambda x: (0, [
        cp.norm(cp.hstack([x[0], x[2], 1])) <= -x[1]])),
    ("", "sum(x[:2]**2) <= g**2 * x[2]**2; x[2] >= 0", "Cone", 0, lambda x: (0, [cp.norm(x[:2]) <= 0.8 * x[2]])),
    ("", "x**2 <= g**2", "Ball", 0, lambda x: (0, [cp.abs(x) <= 0.8])),
    ("", "norm(x[:2]) + abs(x[2]) <= 1", "Cone", 0, lambda x: (0, [cp.norm(x[:2]) + cp.abs(x[2]) <= 1])),
    ("", "norm(x[:2]) + norm(x[1:]) <= 1", "Cone", 2, lambda x: (0, [cp.norm(x[:2]) + cp.norm(x[1:]) <= 1])),
    ("", "norm(x, 1) + norm(A @ x, 1) <= 2", "", 6, lambda x: (0, [cp.norm1(x) + cp.norm1(A @ x) <= 2])),
    ("+ g * norm(A @ x - 1, 1)", "", "Corner", 0, lambda x: (0.8 * cp.norm1(A @ x - 1), [])),
    ("+ 2 * sum(abs(x))", "-0.2 <= -2 * x[0] <= 3", "Corner", 0, lambda x: (2 * cp.norm1(x), [x[0] <= 0.1])),
    ("+ 3 * sum(pos(x - g)) - min(x[0], x[1])", "", "Corner", 0, lambda x: (
        3 * cp.sum(cp.pos(x - 0.8)) - cp.minimum(x[0], x[1]), [])),
    ("+ 2 * sum(huber(A @ x, g))", "", "Huber", 0, lambda x: (2 * cp.sum(cp.huber(A @ x, 0.8)), [])),
    ("+ 2 * norm(A @ x)", "", "Length", 0, lambda x: (2 * cp.norm(A @ x), [])),
    ("+ 3 * norm(x, inf)", "", "", 1, lambda x: (3 * cp.norm_inf(x), [])),
    ("+ 5 * sum(pos(x - 0.5)**2)", "", "", 3, lambda x: (5 * cp.sum_squares(cp.pos(x - 0.5)), [])),
    ("+ 4 * pos(norm(x) - 1)", "", "Cone Corner", 1, lambda x: (4 * cp.pos(cp.norm(x) - 1), [])),
    ("+ norm(pos(x))", "", "Length", 3, lambda x: (cp.norm(cp.pos(x)), [])),
    ("+ max(x[0]**2, x[1]**2, 0.1)", "", "Paraboloid", 1, lambda x: (cp.maximum(x[0] ** 2, x[1] ** 2, 0.1), [])),
    ("", "norm(g * x) <= 1", "Ball", 0, lambda x: (0, [cp.norm(0.8 * x) <= 1])),
    ("+ sum(exp(x)) + norm(x, 1)", "norm(x) <= 1", "Ball Corner", 0, lambda x: (
        cp.sum(cp.exp(x)) + cp.norm1(x), [cp.norm(x) <= 1])),
    ("", "sum(huber(x)) <= 1.5", "", 0, lambda x: (0, [cp.sum(cp.huber(x)) <= 1.5])),
]  # fmt: skip


@pytest.mark.parametrize(
    ("cost", "constraint", "kinds", "epigraphs", "twin"), CONVEX, ids=[c[0] + c[1] for c in CONVEX]
)
def test_a_convex_use_is_recognised_and_solved_as_by_cvxpy(cost, constraint, kinds, epigraphs, twin):
    problem = stated(NEAR + cost, *filter(None, constraint.split("; ")))
    model, case = problem.model, given_cases(problem.inputs)
    form = conic_form(model)
    assert sorted(type(term).__name__ for term in form.terms) == kinds.split()
    assert form.smooth.size == 3 + epigraphs
    x = cp.Variable(3)
    extra, constraints = twin(x)
    cp.Problem(cp.Minimize(cp.sum_squares(x - WISH) + extra), constraints).solve(cp.CLARABEL)
    optimum = DesignOracle(problem).optimum(case)
    assert optimum.found and optimum.unique
    assert optimum.x == pytest.approx(x.value, abs=2e-4)

    land = Landscape(model, case, optimum.x[None], False, 1e-5)
    suited = [network for network in NETWORKS.values() if not network.objection(land)]
    constant_matrices = not any(part in cost + constraint for part in ("exp", "g * x", "g**2 * x", "huber(x)"))
    assert ("splitting" in [network.name for network in suited]) == constant_matrices
    assert not model.nonsmooth or {network.name for network in suited} <= {"splitting", "primal-dual"}
    for network in (network for network in suited if network.name in ("splitting", "primal-dual")):
        settings = {name: option.guess for name, option in network.options(land).items()}
        settings |= {"gain": settings["gain"] / 4, "coupling": 0.25} if "gain" in settings else {}
        step = discretise(network.flow(land, settings), model.parameters, settings["step"])
        assert FloatSolver(step).solve(case, 20_000, 1e-10).x[0] == pytest.approx(optimum.x, abs=1e-4), network.name


@pytest.mark.parametrize(
    ("objective", "constraint", "message"),
    [
        ("-abs(x[0])", "", r"^minimize: abs\(\)"),
        ("min(x)", "", r"^minimize: min\(\).*smaller"),
        ("(norm(x) - 1)**2", "", r"^minimize: norm\(\)"),
        ("x[1] * max(x)", "", r"^minimize: max\(\)"),
        ("either * sum(pos(x))", "", r"^minimize: pos\(\).*min of 0"),
        ("abs(x[0]**2 - 1)", "", r"^minimize: abs\(\).*not linear"),
        ("norm(x) + sqrt(abs(x[0]))", "", r"^minimize: abs\(\).*around it"),
        ("log(1 + norm(x))", "", r"^minimize: norm\(\).*around it"),
        ("abs(x[0]) * abs(x[1])", "", r"^minimize: abs\(\).*around it"),
        ("max(sin(x))", "", r"^minimize: max\(\).*not linear"),
        ("norm(abs(x) - 1)", "", r"^minimize: norm\(\)"),
        ("max(x[0], min(x[1], x[2]))", "", r"^minimize: m..\(\)"),
        (NEAR, "norm(x) >= 1", r"^subject_to\[0\]: norm\(\).*sqrt"),
        (NEAR, "abs(x[0]) == 1", r"^subject_to\[0\]: abs\(\).*equality"),
        (NEAR, "abs(x) <= [1, 1, 1] + abs(x[0])", r"^subject_to\[0\]: abs\(\)"),
    ],
)
def test_a_nonconvex_kink_is_refused_by_name(objective, constraint, message):
    with pytest.raises(OptigateError, match=message):
        stated(objective, *filter(None, [constraint]))


@pytest.mark.parametrize(
    "text", ["norm(x)**2", "sum(abs(x)**3)", "sum(g * abs(x) * 2 * x)", "-sum(huber(x))", "-abs(x[0] + 2)"]
)
def test_what_only_seems_to_have_a_kink_is_smooth(text):
    assert not stated(text, low=-1).model.nonsmooth


def test_a_double_cone_is_no_cone():
    assert conic_form(stated(NEAR, "x[0]**2 + x[1]**2 <= x[2]**2").model).terms == ()


def test_a_time_varying_problem_refuses_a_kink_but_takes_its_rows():
    def timed(objective, *constraints):
        return Problem(minimize=objective, subject_to=constraints, variables={"x": Variable()}, time=Time(sample=0.1))

    assert len(timed("huber(x - abs(sin(t)))", "abs(x) <= 1").model.rows) == 2
    with pytest.raises(OptigateError, match=r"abs\(\).*time-varying"):
        timed("abs(x - t)")


@pytest.mark.parametrize(("cost", "constraint"), [("", "norm(x) <= g"), ("", "x @ x <= g"), ("+ g * abs(x[0])", "")])
def test_a_negative_radius_or_weight_is_infeasible(cost, constraint):
    problem = stated(NEAR + cost, *filter(None, [constraint]))
    model, case = problem.model, given_cases(problem.inputs, {"g": -0.1})
    assert ConicSolver(model).solve(case).status == Status.INFEASIBLE
    assert evaluate(conic_form(model).conditions, model.bind(case)).min() < 0


@pytest.mark.parametrize(
    ("objective", "constraints", "status", "unique"),
    [
        ("x[0]", ["norm(x) <= 1"], Status.CONVERGED, True),
        ("x[2]", ["norm(x[:2]) <= x[2]"], Status.CONVERGED, True),
        ("x[2] - x[0]", ["norm(x[:2]) <= x[2]", "x[2] <= 1"], Status.CONVERGED, False),
        ("(x[0] + x[1] - 2)**2 + norm(x, 1)", [], Status.CONVERGED, False),
        (NEAR, ["norm(x) <= 1", "x[0] >= 2"], Status.INFEASIBLE, True),
        ("-x[2]", ["norm(x[:2]) <= x[2]"], Status.UNBOUNDED, True),
    ],
)
def test_the_reference_tells_unique_infeasible_and_unbounded_apart(objective, constraints, status, unique):
    problem = stated(objective, *constraints)
    optimum = ConicSolver(problem.model).solve(given_cases(problem.inputs))
    assert (optimum.status, optimum.unique) == (status, unique)
