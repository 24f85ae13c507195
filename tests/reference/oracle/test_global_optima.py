import numpy as np
import pytest
from scipy.optimize import minimize

from optigate import Parameter, Problem, Variable, load
from optigate.problem.model import pick
from optigate.problem.sampling import given_cases
from optigate.reference.oracle.global_optima import CONVEX, GlobalOptima
from optigate.reference.oracle.local import LocalSolver
from optigate.support.runs import Status
from support import EXAMPLES

BOX = {"x": Variable(min=0.1, max=1), "y": Variable(min=0.1, max=1)}


def reason(problem, given=None):
    """The reason for the optimum that descent from the start reaches."""
    case = pick(given_cases(problem.inputs, given), 0)
    solver = LocalSolver(problem.model)
    return GlobalOptima(problem).reason(case, solver.solve(case, solver.box(case)[2]).x)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, "linear over linear") for name in EXAMPLES if name.startswith("linear-fractional")),
        ("fractional-interior", "nonnegative concave over positive convex"),
        ("nonlinear-fractional-box", "nonnegative convex over positive concave"),
        ("quadratic-fractional-equalities", "convex over linear"),
        ("channel-capacity-three-inputs", "concave over linear"),
        ("gaussian-on-a-line", "a monotone function of a convex one"),
        ("optical-filter-snr", "a monotone function of nonnegative concave over positive convex"),
        ("portfolio-five-assets", "nonpositive convex over positive convex"),
        ("portfolio-with-bank", "nonpositive convex over positive convex"),
        ("portfolio-target-equals-bank-rate", "nonpositive convex over positive convex"),
        ("sixth-power-convex-equalities", CONVEX),
    ],
)
def test_the_examples(name, expected):
    assert reason(load(name)) == expected


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "reconciliation" in name])
def test_reconciliation_has_no_reason(name):
    problem = load(name)
    case = pick(given_cases(problem.inputs), 0)
    assert not GlobalOptima(problem).reason(case, case["y"][0])


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("log(1 + exp(x - 2*y)) + x * log(x) + x**2 / y + 1 / sqrt(y) - sin(x + y)", CONVEX),
        ("sqrt(x**2 + x*y + y**2 + 1) + (x - y)**4", CONVEX),
        ("log(exp(x) + y**2) - log(x + y)", "a monotone function of convex over linear"),
        ("tanh((1 + x) / (2 + y))", "a monotone function of linear over linear"),
        ("((x - 0.5)**2 - 0.09)**2 + 0.01 * x + y", ""),
        ("x * y - x**2", ""),
        ("sqrt(x**2 - 0.005) - y**2", ""),
        ("(1 + x**2) / (1 + y**2 + x**2)", ""),
        ("-(x - y)**2 / (1 + x**2)", ""),
        ("x / (1 + y) + y / (1 + x)", ""),
        ("sin(9 * x) + y", ""),
    ],
)
def test_the_rules(objective, expected):
    assert reason(Problem(minimize=objective, variables=BOX)) == expected


def test_signs_come_from_the_rows_and_not_only_the_box():
    free = {"x": Variable(start=0.2), "y": Variable(start=0.2)}
    ratio = Problem(
        minimize="(1 + (x - 2)**4) / (1.1 - x**2 - y**2)",
        subject_to=["x >= 0", "y >= 0", "x + y <= 1"],
        variables=free,
    )
    assert reason(ratio) == "nonnegative convex over positive concave"
    assert not reason(ratio.replace(subject_to=["x >= 0", "y >= 0", "x + y <= 1.1"]))


def test_a_claim_depends_on_the_case():
    assert not reason(load("portfolio-five-assets"), {"r": 0.2})
    bowl = Problem(minimize="a * x**2 + y", variables=BOX, parameters={"a": Parameter(min=1, max=2)})
    assert reason(bowl, {"a": 3}) == CONVEX
    assert not reason(bowl, {"a": -1})


def test_a_plateau_and_a_curved_equality_give_no_reason():
    assert not GlobalOptima(Problem(minimize="-exp(-x**2)", variables={"x": Variable()})).reason({}, np.array([40.0]))
    assert not reason(Problem(minimize="x + y", subject_to="x**2 + y**2 == 1", variables=BOX))


def random_ratio(seed):
    """A ratio of two quadratics, each convex, concave, linear or indefinite, with the same as a NumPy function."""
    random = np.random.default_rng(seed)

    def form():
        root = random.normal(size=(2, 2))
        return root @ np.diag([(1, 1), (-1, -1), (0, 0), (1, 1), (1, -1)][random.integers(5)]) @ root.T

    data = {"P": form(), "p": random.normal(size=2), "a": 2 * random.normal(), "Q": form(), "q": random.normal(size=2)}
    data["b"] = np.abs(data["Q"]).sum() + np.abs(data["q"]).sum() + 0.1
    sense = random.choice([1, -1])
    problem = Problem(
        **{"minimize" if sense > 0 else "maximize": "(x @ P @ x + p @ x + a) / (x @ Q @ x + q @ x + b)"},
        variables={"x": Variable(size=2, min=-1, max=1, start=random.uniform(-1, 1, 2))},
        constants=data,
    )

    def objective(x):
        top = ((x @ data["P"] + data["p"]) * x).sum(axis=-1) + data["a"]
        return sense * top / (((x @ data["Q"] + data["q"]) * x).sum(axis=-1) + data["b"])

    return problem, objective


@pytest.mark.parametrize("number", [40, pytest.param(400, marks=pytest.mark.large)])
def test_no_claim_is_contradicted_by_a_multi_start_search(number):
    starts = np.random.default_rng(0).uniform(-1, 1, (8, 2))
    claims = false_optima = 0
    for seed in range(number):
        problem, objective = random_ratio(seed)
        solver = LocalSolver(problem.model)
        optimum = solver.solve({}, solver.box({})[2])
        assert optimum.status == Status.CONVERGED
        best = min(minimize(objective, start, bounds=[(-1, 1)] * 2).fun for start in starts)
        claimed = bool(GlobalOptima(problem).reason({}, optimum.x))
        beaten = best < objective(optimum.x) - 1e-7
        assert not (claimed and beaten), seed
        claims += claimed
        false_optima += beaten
    print(f"{claims} claims and {false_optima} false optima among {number} ratios")
    assert claims >= number / 4
    assert false_optima >= number / 10
