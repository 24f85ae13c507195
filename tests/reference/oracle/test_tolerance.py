"""Each output has a tolerance of its own, relative to its scale."""

import numpy as np
import pytest

from optigate import OptigateError, Parameter, Problem, Variable
from optigate.methods.checker import CaseChecker
from optigate.reference.oracle.oracle import DesignOracle
from optigate.support.runs import Runs, Status

RANGED = {"p": Parameter(min=-1, max=1)}


def scales(minimize, parameters=None, **variables):
    return dict(DesignOracle(Problem(minimize=minimize, variables=variables, parameters=parameters or {})).scales)


def test_a_scale_is_the_least_of_one_the_bound_and_the_largest_optimum():
    found = scales(
        "(a - 50 * p)**2 + (b - p)**2 + (c - 1e-3 * p)**2 + (d - p)**2",
        RANGED,
        a=Variable(),
        b=Variable(min=-2e-6, max=1e-6),
        c=Variable(min=-5, max=5),
        d=Variable(scale=7),
    )
    assert found == pytest.approx({"a": 1, "b": 2e-6, "c": 1e-3, "d": 7})


def test_without_parameters_only_a_pair_of_bounds_sets_a_scale():
    found = scales("(a - 1e-3)**2 + b**2 + c**2", a=Variable(), b=Variable(min=0, max=0.01), c=Variable(max=0.01))
    assert found == {"a": 1, "b": 0.01, "c": 1}


def test_an_optimum_that_is_always_zero_sets_no_scale():
    found = scales("(a + b - p)**2 + (a - p)**2", RANGED, a=Variable(), b=Variable())
    assert found["b"] == 1


@pytest.mark.parametrize("scale", [0, -1, float("nan"), "1"])
def test_a_scale_must_be_a_positive_number(scale):
    with pytest.raises(OptigateError, match="scale"):
        scales("x**2", x=Variable(scale=scale))


SWITCH = Problem(
    minimize="(current - 3 * p)**2 + 1e12 * (on - 1e-6)**2",
    variables={"current": Variable(), "on": Variable(min=0, max=2e-6)},
    parameters=RANGED,
)


def said_converged(checker, answer):
    runs = Runs(np.array([answer]), np.array([Status.CONVERGED]), np.array([1]))
    return checker.results(checker.cases({"p": 1}), runs)[0]


def test_a_small_variable_beside_a_large_one_is_judged_at_its_own_size():
    checker = CaseChecker(SWITCH, 1e-3)
    zeros = said_converged(checker, [3.0, 0.0])
    assert (zeros.core_status, zeros.status, zeros.wrong) == ("converged", "step_limit", True)
    assert zeros.error == pytest.approx(1)
    near = said_converged(checker, [3.002, 1.0005e-6])
    assert (near.core_status, near.status, near.wrong) == ("converged", "converged", False)
    assert near.to_json()["core_status"] == "converged"


def stored(scales):
    checker = CaseChecker(SWITCH, 1e-3)
    checker.restore(scales)
    return checker


def test_a_stored_core_keeps_the_tolerance_that_it_was_built_for():
    assert said_converged(stored(None), [3.0, 0.0]).status == "converged"
    assert said_converged(stored({"current": 1, "on": 1e-6}), [3.0, 0.0]).wrong
    with pytest.raises(OptigateError, match="scales"):
        stored({"current": 1})


def test_only_the_outputs_are_judged():
    problem = Problem(
        minimize="sum((x - p)**2)", variables={"x": Variable(size=3)}, parameters=RANGED, outputs=["x[1]"]
    )
    result = said_converged(CaseChecker(problem, 1e-3), [1.0])
    assert (result.status, list(result.variables)) == ("converged", ["x[1]"])
