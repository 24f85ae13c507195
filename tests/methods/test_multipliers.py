"""Multipliers as outputs, against those of DAQP."""

import daqp
import numpy as np
import pytest

from optigate import Design, OptigateError, Parameter, Problem, Variable

P = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])
G = np.array([[1.1, 2.3, -0.9], [0.57, -1.13, 2.9]])
RANDOM = np.random.default_rng(0)
CASES = {"q": RANDOM.uniform(-8, 8, (60, 3)), "h": RANDOM.uniform(0.5, 2, (60, 1)), "d": RANDOM.uniform(0, 2, (60, 1))}


def priced(outputs, varying=False, **keys):
    return Problem(
        maximize="-(0.5 * x @ P @ x + q @ x" + " + 0.5 * d * x @ x" * varying + ")",
        subject_to=["-1.5 <= G @ x <= h", "-0.4 <= 30 * x[0] + 20 * x[2]", "x[1] <= 0.7"],
        outputs=outputs,
        variables={"x": Variable(size=3, min=-1, max=1)},
        constants={"P": P, "G": G},
        parameters={
            "q": Parameter(size=3, min=-8, max=8),
            "h": Parameter(min=0.5, max=2),
            "d": Parameter(min=0, max=2),
        },
        **keys,
    )


def from_daqp(case, varying):
    """Those of the bounds, and then of the three constraints."""
    rows = np.vstack([G, [30, 0, 20], [0, 1, 0]])
    h = CASES["h"][case, 0]
    lower, upper = np.array([-1, -1, -1, -1.5, -1.5, -0.4, -1e30]), np.array([1, 1, 1, h, h, 1e30, 0.7])
    hessian = P + varying * CASES["d"][case, 0] * np.eye(3)
    return daqp.solve(hessian, CASES["q"][case].copy(), rows, upper, lower, np.zeros(7, dtype=np.intc))[3]["lam"]


@pytest.mark.parametrize("model", ["float", "fixed"])
@pytest.mark.parametrize("varying", [False, True])
def test_they_equal_those_of_daqp(varying, model):
    names = ["multiplier(x)", "multiplier(0)", "multiplier(1)", "multiplier(2)"]
    results = Design(priced([names[1], "x[0]", names[0], *names[2:]], varying)).solve(CASES, model=model)
    found = np.array([np.hstack([result.variables[name] for name in names]) for result in results])
    wanted = np.array([from_daqp(case, varying) for case in range(60)])
    assert {result.status for result in results} == {"converged"}
    assert (wanted > 0).any(axis=0).sum() >= 5 and (wanted < 0).any(axis=0).sum() >= 5
    assert found == pytest.approx(wanted, abs=5e-3)
    assert np.array_equal(found == 0, wanted == 0)


def test_the_verilog_gives_them_behind_a_fallback(tmp_path):
    built = Design(priced(["x", "multiplier(0)", "multiplier(x[1:])"], fallback="hold"), multipliers=16).build(tmp_path)
    checked = built.verify({name: rows[:10] for name, rows in CASES.items()})
    assert checked.passed
    assert any(result.variables["multiplier(0)"].any() for result in checked.results)


@pytest.mark.parametrize(
    ("output", "message"),
    [("multiplier(3)", "has 3 constraints"), ("multiplier(q)", "expected a variable"), ("multiplier(0)", "already")],
)
def test_a_wrong_one_is_refused_with_its_place(output, message):
    with pytest.raises(OptigateError, match=rf"outputs\[2\].*{message}"):
        priced(["x", "multiplier(0)", output])


def test_a_flow_says_that_it_has_none():
    with pytest.raises(OptigateError, match="gives no multipliers"):
        Design(priced(["x", "multiplier(0)"]), network="splitting").solve()
