import numpy as np
import pytest
from scipy.optimize import linprog

import paper_tables
import reconciliation
from optigate import Design, Parameter, Problem, Variable, load
from support import DATA, EXAMPLES, design, needs_shared, problem, shared_json, tiered, x_error

CASES = [case for case in shared_json("papers/cases.json") if "time" not in case["id"]]
SEVERAL_OPTIMA = ("reactor-reconciliation", "steam-metering-gross-errors")


@needs_shared
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case, marks=[pytest.mark.slow] * case["id"].startswith(("steam", "portfolio", "recycle", "optical"))
        )
        for case in CASES
    ],
    ids=lambda case: case["id"],
)
def test_every_case_of_the_papers_converges_in_fixed_point(case):
    result = design(case["id"]).solve()[0]
    assert result.status == "converged"
    if case["id"] in SEVERAL_OPTIMA:
        assert result.local
        assert "local" in result.note
    else:
        assert x_error(result.x, case["x_star"]) <= 1e-3


@needs_shared
def test_every_case_is_bundled():
    assert {case["id"] for case in shared_json("papers/cases.json")} <= set(EXAMPLES)


@needs_shared
@pytest.mark.parametrize("name", ["hs110", "hs36", "hs5", "hs50", "hs62"])
def test_hock_schittkowski(name):
    path = DATA / f"nonlinear/{name}.toml"
    optimum = np.array(path.read_text().split("# x* = [")[1].split("]")[0].split(","), dtype=float)
    result = Design(path).solve()[0]
    assert result.status == "converged"
    assert x_error(result.x, optimum) <= 1e-3


@pytest.mark.slow
def test_an_optimum_with_no_curvature():
    """Hock and Schittkowski's problem 49. In short runs, networks that end in a limit cycle look best."""
    flat = Problem(
        minimize="(x[0] - x[1])**2 + (x[2] - 1)**2 + (x[3] - 1)**4 + (x[4] - 1)**6",
        subject_to=["x[0] + x[1] + x[2] + 4*x[3] == 7", "x[2] + 5*x[4] == 6"],
        variables={"x": Variable(size=5, start=[10, 7, 2, -3, 0.8])},
    )
    result = Design(flat).solve()[0]
    assert result.status == "converged"
    assert x_error(result.x, np.ones(5)) <= 1e-3


def test_neogy_tables():
    assert [paper_tables.look_ahead(name)[0] for name in paper_tables.NEOGY] == [126, 136, 756, 377, 5351]
    assert [paper_tables.xia_wang(name)[0] for name in paper_tables.NEOGY] == [802, 991, 4504, 2075, 26446]


@pytest.mark.parametrize("s", paper_tables.CHEN_FANG)
def test_chen_and_fang_table_1(s):
    assert paper_tables.penalty(s) == pytest.approx(paper_tables.CHEN_FANG[s], abs=1e-2)


def test_the_published_projection_network_takes_the_published_steps():
    t, x = Design("linear-fractional-box", network="projection", step=0.5).trajectory(model="float")
    assert (np.abs(x).max(axis=1) > 1e-3).sum() == 25
    assert t[1] == 0.5


def test_the_lagrangian_network_does_not_settle_on_the_gaussian_and_sign_does():
    failed = Design("gaussian-on-a-line", network="lagrangian").solve(model="float")[0]
    assert failed.status != "converged"
    assert "tolerance was not reached" in failed.note
    assert design("gaussian-on-a-line", network="sign").solve()[0].status == "converged"


def test_theorem_1_bounds_the_time_to_feasibility():
    solved = design("gaussian-on-a-line", network="sign")
    t, x = solved.trajectory(model="float")
    bound, gap = solved.solve()[0].details["feasible_by_time"], np.abs(x @ [0.787, 0.586] - 0.823)
    assert bound == pytest.approx(gap[0] / (0.787**2 + 0.586**2))
    assert gap[t >= bound].max() <= t[1]
    assert gap[t <= 0.9 * bound].min() > 10 * t[1]


def test_the_boundary_layer_is_much_faster_than_the_true_sign():
    layered = Design("gaussian-on-a-line", network="sign", options={"activation": "boundary-layer"}).solve()[0]
    assert layered.status == "converged"
    assert 20 * layered.steps < design("gaussian-on-a-line", network="sign").solve()[0].steps


def test_theorem_3_2_tells_a_unique_optimum_from_an_edge(tmp_path):
    assert design("linear-fractional-three-cuts", network="complementarity").solve()[0].details["proven_unique"]
    edge = problem(
        'minimize = "-a - b"\nsubject_to = ["a + b <= 1"]\n[variables]\na = {min = 0}\nb = {min = 0}',
        tmp_path,
    )
    assert not Design(edge, network="complementarity").solve()[0].details["proven_unique"]


@pytest.mark.parametrize("options", [{"shape": "quadratic"}, {"shape": "huber"}, {"rise": 0.01}])
def test_penalty_shapes(options):
    result = Design("penalty-linear-program", network="penalty", options=options).solve(model="float")[0]
    assert result.status == "converged"
    assert x_error(result.x, [3, 5]) <= 1e-3


def test_the_sigmoid_keeps_within_the_bounds_and_finds_the_optimum():
    boxed = Problem(
        minimize="(a - 2)**2 + (b - 0.2)**2 + c**2",
        subject_to="a + b + c == 1.5",
        variables={"a": Variable(min=0, max=1), "b": Variable(min=0, max=1), "c": Variable()},
    )
    core = Design(boxed, network="penalty", tolerance=0.01, options={"bounds": "sigmoid"})
    result = core.solve()[0]
    assert result.core_status == "converged"
    assert x_error(result.x, [1, 0.35, 0.15]) <= 0.01
    inside = core.trajectory(model="float")[1][:, :2]
    assert 0 < inside.min() < inside.max() < 1


def test_guo_s_gaussian_in_five_variables_settles_only_on_his_network():
    name = "gaussian-five-variables"
    for network, settles in (("sign", True), ("lagrangian", False), ("two-layer", False)):
        tail = paper_tables.gaussian(name, network)[-25_000:]
        assert (np.abs(tail - paper_tables.optimum(name)).max() < 0.02) == settles


@pytest.mark.parametrize(("title", "bias"), [("P1", 0.04255), ("P2", 0), ("P3", 0.0714)])
def test_chen_and_fang_s_four_starts_reach_one_equilibrium(title, bias):
    name = paper_tables.CHEN_FANG_PROBLEMS[title]
    for start in paper_tables.CHEN_FANG_STARTS:
        end = paper_tables.penalty_path(name, 1 / 32, 1000, penalty=10, start=start)[-1]
        assert np.abs(end - paper_tables.optimum(name)).max() == pytest.approx(bias, abs=1e-4)


def test_the_bias_of_a_weak_penalty_counts_against_the_tolerance():
    result = Design("penalty-linear-program", network="penalty", step=1 / 32, options={"penalty": 10}).solve(
        model="float"
    )[0]
    assert result.status == "step_limit"
    assert np.abs(result.x - [3, 5]).max() == pytest.approx(0.04255, abs=1e-3)


@pytest.mark.parametrize("network", ["penalty", "auto"])
def test_a_nonlinear_equality(network):
    circle = Problem(
        minimize="a + b",
        subject_to=["a**2 + b**2 == 2"],
        variables={"a": Variable(start=-0.5), "b": Variable(start=-1.5)},
    )
    result = Design(circle, network=network).solve()[0]
    assert result.status == "converged"
    assert x_error(result.x, [-1, -1]) <= 1e-3


@pytest.mark.parametrize(
    "name", tiered(["linear-fractional-box", "mpc-masses", "quadratic-fractional-equalities"], slow=["mpc-masses"])
)
def test_the_continuous_network_ends_where_the_discrete_one_does(name):
    continuous, discrete = (design(name).solve(model=model)[0] for model in ("ode", "float"))
    assert continuous.status == discrete.status == "converged"
    assert x_error(continuous.x, discrete.x) <= 1e-3


@pytest.mark.parametrize("network", ["splitting", "primal-dual"])
def test_a_random_lp_against_highs(network):
    random = np.random.default_rng(3)
    a, c = random.uniform(0.1, 1, (5, 8)), -random.uniform(1, 2, 8)
    lp = Problem(
        minimize="c @ x",
        subject_to="A @ x <= 1",
        variables={"x": Variable(size=8, min=0)},
        constants={"A": a, "c": c},
    )
    assert x_error(Design(lp, network=network).solve()[0].x, linprog(c, a, np.ones(5)).x) <= 1e-3


def test_a_parameter_inside_a_row():
    tilted = Problem(
        minimize="sum((x - 1)**2)",
        subject_to="a @ x <= 1",
        variables={"x": Variable(size=2)},
        parameters={"a": Parameter(size=2, min=1, max=2)},
    )
    assert x_error(Design(tilted).solve({"a": [1, 2]})[0].x, [0.6, 0.2]) <= 1e-3


def test_a_warm_start_follows_drifting_returns_in_fewer_steps():
    mu = load("portfolio-five-assets").inputs["mu"].value + 0.01 * np.sin(np.arange(40)[:, None] / 60 + np.arange(5))
    cold, warm = (design("portfolio-five-assets").solve({"mu": mu}, warm=flag) for flag in (False, True))
    assert {result.status for result in cold + warm} == {"converged"}
    assert sum(result.steps for result in warm) < 0.7 * sum(result.steps for result in cold)


def test_the_gaussian_estimator_is_weighted_least_squares_and_cauchy_s_ignores_an_outlier():
    equal = np.array([[1.0, -1, 0], [0, 1, -1]])
    sigma = np.array([1.0, 2, 1])
    measured = np.array([[10.0, 10, 100]])
    mean = np.average(measured[0], weights=sigma**-2)
    assert reconciliation.least_squares(equal, sigma, measured) == pytest.approx(np.full((1, 3), mean))
    assert reconciliation.best_cauchy(equal, sigma, measured) == pytest.approx(np.full((1, 3), 10), abs=0.02)


@pytest.mark.large
def test_reconciliation_reduces_the_error_alike_in_float64_and_fixed_point():
    found = reconciliation.monte_carlo("recycle-reconciliation-variance-reading", runs=40, balanced=True)
    assert found.exact.mean() > found.gaussian.mean() > 0.2
    assert (found.converged, found.wrong) == (40, 0)
    assert found.fixed.mean() == pytest.approx(found.exact.mean(), abs=0.02)
