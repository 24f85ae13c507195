from dataclasses import replace

import numpy as np
import pytest

from optigate import Design, Formula, OptigateError, Problem, Time, Variable, load
from optigate.reference.flows.simulate.formulas import backward_difference
from optigate.reference.flows.tuning.tracking import MovingOptimum, ZhangTracker, steady

STABLE = {
    "euler": (1, 2),
    "two-step": (1, 2 / 3),
    "three-step": (2, 0.8),
    "three-step:-1/2": (2, 1),
    "four-step": (3, 0.281),
}


def residual(name, gain, gap=0.01):
    problem = load("time-varying-four-variables")
    moving = MovingOptimum(problem.replace(time=replace(problem.time, sample=gap)))
    stream = moving.stream()
    return np.nan_to_num(
        steady(moving.errors(stream, ZhangTracker(moving, Formula.parse(name), gain).run(stream).x)[1]), nan=np.inf
    ).max()


@pytest.mark.parametrize("name", STABLE)
def test_order_and_step_bound(name):
    formula, (order, bound) = Formula.parse(name), STABLE[name]
    assert (formula.order, formula.zero_stable) == (order, True)
    assert formula.step_bound == pytest.approx(bound, abs=1e-3)
    assert formula.radius(formula.best_step) <= min(formula.radius(step) for step in np.linspace(0, bound, 50)) + 1e-6
    assert residual(name, 0.97 * formula.step_bound, 0.001) < 1e-4
    assert residual(name, 1.03 * formula.step_bound, 0.001) > 1


@pytest.mark.parametrize(
    ("name", "ratio"), [("euler", 100), ("two-step", 100), ("three-step", 1000), ("four-step", 10_000)]
)
def test_a_tenfold_smaller_gap(name, ratio):
    assert residual(name, 0.1) / residual(name, 0.1, 0.001) == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize(
    ("choices", "reason"),
    [
        ({"formula": "central"}, "diverges at every step"),
        ({"formula": "five-step"}, "not zero-stable"),
        ({"formula": "three-step", "step": 0.9}, "below 0.8"),
        ({"formula": "1,-2"}, "no derivative"),
        ({"formula": "five-step:1/4"}, "predicts nothing"),
    ],
)
def test_unsound_choices_are_refused(choices, reason):
    with pytest.raises(OptigateError, match=reason):
        Design("time-varying-four-variables", **choices)


def test_central_can_be_studied_and_diverges():
    design = Design("time-varying-four-variables", formula="central", options={"unstable": 1})
    assert design.solve(model="float")[0].status == "diverged"


def test_own_coefficients_equal_the_family():
    assert Formula.parse("3/5, -0.3, -1/5, -1/10").coefficients == Formula.parse("three-step").coefficients
    assert backward_difference(2) == [1.5, -2, 0.5]


def test_a_static_network_takes_any_formula():
    result = Design("fractional-interior", network="projection", formula="three-step").solve()[0]
    assert result.status == "converged"


@pytest.mark.parametrize("model", ["float", "fixed", "ode"])
def test_equalities_with_a_hessian_that_is_definite_only_on_them(model):
    problem = Problem(
        minimize="(a - sin(t))**2 + b**2 - 0.5 * c**2",
        subject_to=["c == 0.5 * t", "a + b == 1", "2*a + 2*b == 2"],
        variables={name: Variable() for name in "abc"},
        time=Time(stop=2, sample=0.01),
    )
    result = Design(problem).solve(model=model)[0]
    assert result.status == "converged"
    assert result.x == pytest.approx([(1 + np.sin(2)) / 2, (1 - np.sin(2)) / 2, 1], abs=1e-4)


@pytest.mark.parametrize("model", ["float", "fixed"])
def test_a_hessian_that_turns_indefinite_raises_a_status(model):
    problem = load("time-varying-four-variables")
    result = Design(problem.replace(time=Time(stop=20, sample=0.02))).solve(model=model)[0]
    assert result.status == "diverged"
    assert "the path is lost" in result.note
    assert "t = 17.3" in result.note


@pytest.mark.parametrize("model", ["float", "fixed"])
def test_no_output_depends_on_a_later_sample(model):
    design = Design("planar-arm")
    samples = design.problem.inputs["target"].samples
    changed = np.vstack([samples[:100], samples[100:] + 0.001])
    first, second = (design.trajectory({"target": rows}, model=model)[1][1:] for rows in (samples, changed))
    assert (first[:100] == second[:100]).all()
    assert (first[100] != second[100]).any()


def test_three_step_tracks_twenty_times_closer_than_euler_in_fixed_point():
    designs = [Design("time-varying-four-variables", formula=name, step=0.1) for name in ("euler", "three-step")]
    euler, three = (design.solve()[0].details["residual"] for design in designs)
    assert euler > 20 * three
    assert max(design.word for design in designs) <= 36


@pytest.mark.parametrize("a", [-1 / 4, 1 / 4, 1, 7 / 4])
def test_the_two_step_family_is_fastest_at_the_paper_s_step_even_where_others_are_as_fast(a):
    assert Formula.parse(f"two-step:{a}").best_step == pytest.approx(1 + 2 * a, abs=0.02)
