"""A core does not depend on the units that its problem is written in."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from optigate import Design, Parameter, Problem, Variable
from support import DATA, needs_shared

TARGETS = np.random.default_rng(8).uniform(-1, 1, (60, 2))


@cache
def solved(network, x_unit=1.0, y_unit=1.0, p_unit=1.0):
    """The results of one problem, with the numbers of x, y and p that many times as large."""
    x, y, p = f"(x / {x_unit})", f"(y / {y_unit})", f"(p / {p_unit})"
    problem = Problem(
        minimize=f"sum(({x} - {p})**2) + 2 * ({y} - {x}[0])**2",
        subject_to=f"{x}[0] + {x}[1] + {y} <= 0.8",
        variables={"x": Variable(size=2, min=-0.7 * x_unit, max=0.7 * x_unit), "y": Variable(min=0, max=0.3 * y_unit)},
        parameters={"p": Parameter(size=2, min=-p_unit, max=p_unit)},
    )
    return Design(problem, network=network).solve({"p": TARGETS * p_unit})


def relative_error(results, units):
    """From the answers in plain units, against each variable's range."""
    plain = np.array([result.x for result in solved("active-set")])
    return (np.abs(np.array([result.x for result in results]) / units - plain) / [0.7, 0.7, 0.3]).max()


UNITS = st.sampled_from([1e-6, 3e-4, 1.0, 5e3, 1e6])


def holds_in_any_unit(network, x_unit, y_unit, p_unit):
    results = solved(network, x_unit, y_unit, p_unit)
    assert {(result.core_status, result.status) for result in results} == {("converged", "converged")}
    assert relative_error(results, [x_unit, x_unit, y_unit]) <= 2e-3
    assert all(0 <= result.x[2] <= 0.3 * y_unit and abs(result.x[:2]).max() <= 0.7 * x_unit for result in results)


@settings(max_examples=4)
@given(UNITS, UNITS, UNITS)
@example(1e-6, 1e6, 1.0)
@example(1e6, 1e-6, 1e-6)
def test_units_change_neither_statuses_nor_relative_errors(x_unit, y_unit, p_unit):
    holds_in_any_unit("active-set", x_unit, y_unit, p_unit)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["splitting", "primal-dual"])
@settings(max_examples=3)
@given(UNITS, UNITS, UNITS)
@example(1e-6, 1e6, 1.0)
@example(1e6, 1e-6, 1e-6)
def test_nor_do_they_for_a_flow(network, x_unit, y_unit, p_unit):
    holds_in_any_unit(network, x_unit, y_unit, p_unit)


def reported(name):
    """The results on a reported problem's own cases, and its data."""
    design = Design(DATA / f"reported/{name}.toml")
    data = np.load(DATA / f"reported/{name}.npz")
    return design.solve({key: data[key] for key in design.problem.inputs}), data


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["buck", "buck-supply"])
def test_a_converter_in_henries_and_seconds(name):
    results, data = reported(name)
    assert {(result.core_status, result.status) for result in results} == {("converged", "converged")}
    assert np.abs([result.variables["on"] for result in results] - data["on_star"]).max() <= 1e-3 * 2e-6


@pytest.mark.slow
@needs_shared
def test_an_allocation_with_a_condition_of_1e9():
    results, data = reported("allocation")
    said = np.array([result.core_status == "converged" for result in results])
    assert said.sum() >= 98
    assert np.abs([result.x for result in results] - data["u_star"])[said].max() <= 1e-3
