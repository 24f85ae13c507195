"""Networks of the user's own, and systems of equations that move."""

import numpy as np
import pytest

import optigate
from optigate import Design, Network, Problem, Time, Variable
from optigate.problem.sampling import drawn_cases
from support import ROOT, design

slow = pytest.mark.slow
FILES = ROOT / "optigate/examples/networks"
AUGMENTED = Network(
    name="augmented",
    states={"y": "h"},
    options={"gain": [0.01, 100]},
    terms={"e": "P(x - gain * gradient(f(x) + y @ h(x) + sum(h(x)**2), x)) - x"},
    rates={"x": "e", "y": "h(x)"},
)
ON_A_LINE = Problem(
    minimize="sum((x - [1, 2])**2)", subject_to="sum(x) == 1", variables={"x": Variable(size=2, min=0.25)}
)


def inverse(matrix, gap=0.01, stop=4):
    variables = {"X": Variable(size=[2, 2])}
    return Problem(subject_to=f"{matrix} @ X == I", variables=variables, time=Time(sample=gap, stop=stop))


TURNING = inverse("[[2 + sin(t), cos(t)], [-cos(t), 2 + sin(t)]]")


def test_projection_from_a_file_gives_the_bits_of_the_built_in_one():
    written = Network(options={"gain": 0.25}, rates={"x": "P(x - gain * gradient(f(x), x)) - x"})
    choices = {"formula": "euler", "step": 1.0, "word": 20, "guard": 4, "options": {"gain": 0.25, "scaling": "none"}}
    own, built_in = (Design("fractional-interior", network=name, **choices) for name in (written, "projection"))
    cases = drawn_cases(own.problem.inputs, 20, 1) or None
    assert [(r.steps, r.x.tolist()) for r in own.solve(cases)] == [
        (r.steps, r.x.tolist()) for r in built_in.solve(cases)
    ]


def test_a_network_with_a_state_of_its_own_settles():
    (result,) = Design(ON_A_LINE, network=AUGMENTED).solve()
    assert result.status == "converged" and result.x == pytest.approx([0.25, 0.75], abs=1e-3)


@slow
def test_a_built_folder_needs_the_file_no_more(cli, tmp_path):
    (tmp_path / "mine.toml").write_text((FILES / "finite-time-projection.toml").read_text())
    assert cli("build", "fractional-interior", "--network", "mine.toml", "-o", "out").status == 0
    (tmp_path / "mine.toml").unlink()
    assert cli("verify", "out").status == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[rates]\nx = "-gradient(f(x), x"', "mine.toml: rates.x"),
        ('[rates]\nx = "-gian * gradient(f(x), x)"', "gian"),
        ('[rates]\nx = "__import__(1)"', "mine.toml: rates.x"),
        ('[rates]\nx = "-gradient(f(x), x)"', "never"),
        ('[states]\ny = "x"\n[rates]\nx = "P(x - gradient(f(x), x)) - x"', "y"),
        ("[rate]\nx = 1", "rates"),
    ],
)
def test_a_mistake_in_a_file_is_named(text, message, cli, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    ran = cli("solve", "fractional-interior", "--network", "mine.toml")
    assert (ran.status, message in ran.err, "mine" in ran.err) == (2, True, True)


@pytest.mark.slow
def test_the_fitted_orders_on_an_inverse(tmp_path):
    formulas = ["euler", "three-step", "four-step"]
    found = optigate.study(
        TURNING,
        folder=tmp_path,
        formulas=formulas,
        gaps=[0.004, 0.001],
        words=[30],
        roundings=["nearest"],
        search=False,
    )
    assert [each["order"] for each in found.orders] == pytest.approx([2, 3, 4], abs=0.15)
    assert "Fitted order" in found.report.read_text(encoding="utf-8")


def test_an_integral_term_rejects_a_bias():
    def error(integral):
        choices = {"network": str(FILES / "integral-zhang.toml"), "options": {"bias": 1, "integral": integral}}
        return Design(TURNING, **choices).solve(model="float")[0].error

    assert error(0) > 100 * error(200)


def test_a_static_flow_follows_with_a_lag_that_zhang_has_not():
    lagging = Design(TURNING, network=str(FILES / "gradient.toml")).solve(model="float")[0].error
    assert 20 * design(TURNING).solve(model="float")[0].error < lagging < 0.1
    moving = Problem(minimize="(x - sin(t))**2", variables={"x": Variable(max=0.9)}, time=Time(sample=0.01, stop=4))
    assert Design(moving, network="projection").solve()[0].error == pytest.approx(0.01, rel=0.5)


def test_a_singular_instant_is_reported_with_its_time():
    (result,) = Design(inverse("[[1, 0.5], [0, 2 - t]]")).solve(model="float")
    assert result.status == "diverged" and "t = 2" in result.note.replace("t = 1.9", "t = 2")


ILL = inverse("[[cos(t), -0.01 * sin(t)], [sin(t), 0.01 * cos(t)]]", gap=0.005, stop=3)


@slow
@pytest.mark.parametrize("problem", ["moving-inverse", ILL], ids=["8 by 8", "condition 100"])
def test_a_moving_inverse_meets_the_tolerance_and_verifies(problem, tmp_path):
    assert design(problem).build(tmp_path).verify().passed


def test_the_errors_of_each_step_are_exported(cli):
    assert cli("solve", "fractional-interior", "--errors", "errors.csv").status == 0
    table = np.genfromtxt("errors.csv", delimiter=",", names=True)
    assert table.dtype.names == ("step", "t", "residual", "error")
    assert table["error"][-1] < 1e-3 < table["error"][0] and table["residual"][-1] < table["residual"][0] / 100


@slow
def test_a_study_compares_the_users_network_with_a_built_in_one(tmp_path):
    found = optigate.study(ON_A_LINE, tmp_path, networks=[AUGMENTED, "primal-dual"], words=[20], roundings=["nearest"])
    assert found["network"].tolist() == ["augmented", "primal-dual"]
    assert Design(ON_A_LINE, formats=tmp_path / "formats.json").solve()[0].status == "converged"
