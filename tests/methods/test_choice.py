import json

import numpy as np
import pytest

import optigate
from optigate import Parameter, Variable
from optigate.methods.choice import compiler_for
from optigate.methods.flows.static import StaticCandidate
from optigate.support.runs import Runs, Status
from support import compiler, design

# Its first-order flows need dozens of steps.
STIFF = optigate.Problem(
    name="stiff",
    minimize="(x[0] - c[0])**2 + 400 * (x[1] - x[0] - c[1])**2 + (x[2] - x[1])**2",
    subject_to=["x[0] + 2 * x[1] - x[2] <= 0.5"],
    variables={"x": Variable(size=3, min=-1, max=1)},
    parameters={"c": Parameter(size=2, min=-2, max=2)},
)


def test_auto_pivots_where_that_is_quicker():
    assert design(STIFF).network == "active-set"


@pytest.mark.parametrize("choices", [{"formula": "euler"}, {"step": 1.0}, {"options": {"scaling": "ruiz"}}], ids=str)
def test_a_choice_that_only_a_flow_can_honour_gives_a_flow(choices):
    assert isinstance(compiler_for(STIFF, choices), StaticCandidate)
    with pytest.raises(optigate.OptigateError, match="leave the network to auto"):
        _ = optigate.Design(STIFF, network="active-set", **choices).network


def test_the_continuous_model_is_that_of_a_flow():
    assert design(STIFF).solve(model="ode")[0].status == "converged"
    with pytest.raises(optigate.OptigateError, match="no continuous form"):
        design(STIFF, network="active-set").solve(model="ode")


def test_naming_active_set_for_another_kind_of_problem_says_why_not(cli):
    ran = cli("solve", "fractional-interior", "--network", "active-set")
    assert ran.status == 2
    assert "'active-set' needs a strictly convex quadratic program" in ran.err


def test_a_flow_wins_the_race_where_it_is_quicker():
    chosen = compiler("mpc-masses")
    assert chosen.network == "splitting"
    assert "cycles at worst, against" in chosen.passed_over["active-set"]


def test_a_design_describes_the_interleaved_core_that_it_built(tmp_path):
    both = optigate.Design(STIFF, multipliers=400)
    assert both.network == "active-set"
    assert both.build(tmp_path, interleave=2).network == both.network != "active-set"


def test_active_set_says_what_it_makes_of_wrap_and_of_a_long_step_limit(tmp_path):
    built = optigate.Design(STIFF, network="active-set", overflow="wrap", step_limit=5000).build(tmp_path)
    assert json.loads((tmp_path / "design.json").read_text())["overflow"] == "saturate"
    assert [text for text in built.warnings if "--overflow" in text or "step limit is 512" in text] == built.warnings[
        :2
    ]
    assert "more than 512 counts as that" in (tmp_path / "README.md").read_text()


def test_a_false_infeasible_is_not_blamed_on_rounding():
    checker = compiler(STIFF).checker
    cases = checker.cases(None)
    said = Runs(np.zeros((1, 3)), np.array([Status.INFEASIBLE]), np.array([1]), seen=cases)
    assert "but the case is feasible; try" in checker.results(cases, said)[0].note
