"""`keep`, `fallback`, `codes` and `deadline` as they are declared, and their meaning in float64."""

import numpy as np
import pytest

from optigate import Loop, OptigateError, Parameter, Problem, Solver, Variable
from optigate.problem.declarations import Deadline
from optigate.support.runs import Status

RANGE = {"min": -4, "max": 4}


def tracker(target=None, previous=None, move=None, **keys):
    return Problem(
        variables={"U": Variable(**{"size": [2, 2], "min": -1, "max": 1, "start": 0.25} | (move or {}))},
        parameters={
            "target": Parameter(**{"size": 2, **RANGE} | (target or {})),
            "previous": Parameter(**{"value": [0.5, 0], **RANGE} | (previous or {})),
        },
        minimize="sum((U - target)**2) + sum((U[0] - previous)**2)",
        outputs=["U[0]"],
        **keys,
    )


CASES = {"target": np.array([[0.5, -3.0]] * 4), "previous": np.zeros((4, 2))}
ANSWERS = np.array([[9, 9], [0.1, 0.2], [np.nan, 9], [9, 9]])
STATUSES = np.array([Status.OVERFLOW, Status.CONVERGED, Status.INFEASIBLE, Status.STEP_LIMIT])


def test_a_problem_without_the_keys_asks_for_nothing():
    assert not tracker().supervision


@pytest.mark.parametrize(
    ("fallback", "first", "later"),
    [
        ("hold", [0.25, 0.25], [0.1, 0.2]),
        ({"U[0]": "-target"}, [-0.5, 1], [-0.5, 1]),
        ({"U[0, 1]": 0}, [0.25, 0], [0.1, 0]),
    ],
)
def test_a_failed_solve_gives_the_fallback(fallback, first, later):
    given = tracker(fallback=fallback).supervision.given(CASES, ANSWERS, STATUSES, np.full(2, np.nan))
    assert given.tolist() == [first, [0.1, 0.2], later, later]


def test_a_kept_parameter_follows_its_expression():
    supervision = tracker(previous={"keep": "previous / 2 + U[0]"}).supervision
    cases = supervision.after_reset(CASES)
    assert supervision.advance(cases, np.ones((4, 2)))["previous"].tolist() == [[1.25, 1]] * 4


def test_codes_span_the_range_from_end_to_end():
    codes = tracker(target={"codes": [-2048, 2047]}).inputs["target"].codes
    assert (codes.bits, codes.signed) == (12, True)
    assert codes.decode(np.array([-2048, 2047])).tolist() == [-4, 4]
    every = np.arange(-2048, 2048).reshape(-1, 2)
    assert (codes.encode(codes.decode(every)) == every).all()
    assert codes.encode(np.array([-np.inf, 9])).tolist() == [-2048, 2047]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fallback": "last"}, 'fallback: expected "hold"'),
        ({"fallback": {"U[0]": "[1, 2, 3]"}}, r"the output has 2 entries, but \[1, 2, 3\] has 3"),
        ({"fallback": {"U[1]": "0"}}, "does not give out"),
        ({"fallback": {"target": "0"}}, "neither an output nor a part"),
        ({"fallback": {"U[0]": "U[0] / 2"}}, "only parameters and constants"),
        ({"fallback": {"U[0]": 0, "U[0, 0]": 1}}, "repeats an entry"),
        ({"previous": {"keep": "U[1]"}}, "previous: keep: .* does not give out"),
        ({"previous": {"keep": "[1, 2, 3]"}}, "its next value has 3 entries"),
        ({"previous": {"keep": True}}, "previous: keep"),
        ({"previous": {"keep": "U[0]", "codes": [0, 7]}}, "has no port"),
        ({"previous": {"keep": "U[0]"}, "loop": Loop(next={"previous": "U[0]"})}, "the core keeps previous"),
        ({"target": {"codes": [7, 0]}}, "must be below"),
        ({"target": {"codes": [0, 7.5]}}, "two whole numbers"),
        ({"target": {"codes": [0, 2**32]}}, "33 bits"),
        ({"target": {"codes": [0, 7], "max": None}}, "give 'min' and a larger 'max'"),
        ({"move": {"codes": [0, 7], "max": "target[0]"}}, "variables.U: codes: .* constant"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(keys, message):
    with pytest.raises(OptigateError, match=message):
        tracker(**keys)


@pytest.mark.parametrize(
    ("given", "cycles"), [(400, 400), ("400", 400), ("20us", 1000), ("0.3 µs", 15), ("1e-3s", 50_000)]
)
def test_a_deadline_is_cycles_or_a_time(given, cycles):
    assert Deadline.of(given).cycles_at(50e6) == cycles


@pytest.mark.parametrize("given", [0, -3, 2e-5, True, "0us", "20 furlongs", "1.5", "", "1e999s"])
def test_any_other_deadline_is_refused(given):
    with pytest.raises(OptigateError, match="deadline must be"):
        Solver(deadline=given)
