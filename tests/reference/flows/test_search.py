"""The tuner's search, against a sweep of all that it could choose."""

from dataclasses import replace

import pytest

from optigate import Parameter, Problem, Solver, Variable
from optigate.reference.flows.tuning.candidates import candidates_for
from optigate.reference.flows.tuning.plan import survey
from optigate.reference.flows.tuning.search import HORIZONS, best_of, might_beat
from optigate.reference.flows.tuning.trials import Accuracy
from optigate.reference.oracle.oracle import DesignOracle

PROBLEM = Problem(
    minimize="(x[0] - a)**2 + 5 * (x[1] - x[0])**2",
    variables={"x": Variable(size=2, min=-1, max=1)},
    parameters={"a": Parameter(min=-2, max=2)},
)
ORACLE = DesignOracle(PROBLEM)
ACCURACY = Accuracy(ORACLE, 1e-3, False)


def forms(**choices):
    land = survey(PROBLEM, ORACLE)
    return land.cases, candidates_for(land, Solver(network="projection", **choices))


def test_it_finds_nearly_the_fewest_steps_of_any_step_size():
    cases, (form, *_) = forms(formula="euler")
    recipes = [replace(form.recipe, settings={**form.recipe.settings, "step": h}) for h in form.options["step"].ladder]
    fewest = min(filter(None, (ACCURACY.trial(recipe.step(), cases, 500).steps for recipe in recipes)))
    assert fewest <= best_of([form], ACCURACY, cases, HORIZONS).trial.steps <= 1.1 * fewest


@pytest.mark.parametrize("end", [0, -1])
def test_it_escapes_from_a_step_size_that_is_far_off(end):
    cases, (form, *_) = forms(formula="euler")
    usual = best_of([form.copy()], ACCURACY, cases, HORIZONS).trial.steps
    form.recipe = replace(form.recipe, settings={**form.recipe.settings, "step": form.options["step"].ladder[end]})
    assert best_of([form.copy()], ACCURACY, cases, HORIZONS).trial.steps <= 1.1 * usual


def test_it_leaves_a_given_setting_alone():
    cases, found = forms(options={"gain": 0.01})
    assert best_of(found, ACCURACY, cases, HORIZONS).recipe.settings["gain"] == 0.01


def test_the_gate_of_the_race_lets_only_a_possible_winner_through():
    cases, found = forms()
    assert might_beat(found, ACCURACY, cases, 10_000, 64)
    assert not might_beat(found, ACCURACY, cases, 12, 64)
