"""Studies of active-set cores."""

import numpy as np
import pytest

from optigate import Design, OptigateError, Parameter, Problem, Study, Variable, study

WEDGE = Problem(
    minimize="0.5 * x @ P @ x - q @ x",
    subject_to="sum(x) >= least",
    variables={"x": Variable(size=3, min=-1, max=1)},
    constants={"P": [[1.0, 0.3, 0.1], [0.3, 0.7, 0.2], [0.1, 0.2, 0.5]]},
    parameters={"q": Parameter(size=3, min=-2, max=2), "least": Parameter(min=-1, max=4)},  # Infeasible above 3.
)
CASES = {"q": [[1.7, -0.4, 0.3], [0.1, 0.2, -0.1], [0.3, 0.1, 0.9]], "least": [1.3, -0.9, 3.5]}
POINT_KEYS = {"network", "formula", "step", "word", "guard", "rounding", "overflow", "error", "meets_tolerance"}
POINT_KEYS |= {"trajectory_error", "violation", "steps", "saturations", "diagnosis", "node", "period", "amplitude"}
POINT_KEYS |= {"dsps", "luts", "cycles", "round_off", "round_off_bound"}


def pivoting(**sweep):
    return study(WEDGE, **{"networks": ["active-set"], "roundings": ["nearest"], "inputs": CASES} | sweep)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return pivoting(folder=tmp_path_factory.mktemp("study"), words=[8, 16, 32, 40])


def test_the_error_falls_and_the_cost_rises_with_the_word(found):
    assert found["diagnosis"].tolist()[2:] == ["converged"] * 2
    assert not found["meets_tolerance"][0]
    assert (np.diff(found["round_off"]) < 0).all()
    assert found["round_off"][3] < found["round_off"][1] / 2**16
    assert (np.diff(found["luts"][:3]) > 0).all()  # The longest word gets fewer lanes.


def test_it_has_every_key_of_the_first_release(found):
    stored = Study.load(found.report.parent).to_json()
    assert {"version", "points", "recommended", "tolerance", "budget", "proof", "searched", "report"} <= set(stored)
    assert set(stored["recommended"]) >= POINT_KEYS
    assert {"node", "meaning", "error"} <= set(stored["budget"][0])
    assert {"error", "dsps", "luts", "cycles", "held_out", "formats"} <= set(stored["searched"])
    assert {"proven", "reason", "observed_state_range", "observed_round_off"} <= set(stored["proof"])


def test_the_formats_file_builds_the_core_that_was_measured(found):
    design = Design(WEDGE, formats=found.report.with_name("formats.json"))
    assert (design.network, design.word) == ("active-set", found.searched["word"])
    assert design.word <= found.recommended["word"]
    assert {name: str(form) for name, form in design.formats.items()} == found.searched["formats"]
    results = design.solve(CASES)
    assert [result.core_status for result in results] == ["converged", "converged", "infeasible"]
    assert max(result.error for result in results[:2]) == pytest.approx(found.searched["error"])


def test_the_parts_of_the_error_budget_account_for_the_whole(found):
    parts = {part["node"]: part["error"] for part in found.budget}
    assert set(parts) == {"q", "least", "tableau", "bounds", "pivots"}
    whole = found.recommended["trajectory_error"]
    assert 0 < whole <= 1.01 * sum(parts.values()) < 20 * whole


def test_an_input_outside_its_range_is_named():
    (point,) = pivoting(words=[32], inputs={"q": [90, 0, 0], "least": 0}, search=False).points
    assert (point["diagnosis"], point["node"], point["saturations"]) == ("overflow", "q", 1)


def test_a_step_limit_holds():
    (point,) = pivoting(words=[32], step_limit=1, search=False).points
    assert (point["diagnosis"], point["steps"]) == ("slow", 1)


@pytest.mark.parametrize("sweep", [{"steps": [1.0]}, {"formulas": ["euler"]}, {"overflows": ["wrap"]}])
def test_what_only_a_flow_has_is_refused(sweep):
    with pytest.raises(OptigateError, match="'active-set' has nothing for --"):
        pivoting(**sweep)


@pytest.mark.slow
def test_what_only_a_flow_has_makes_auto_choose_one_and_passes_the_active_set_core_by():
    few = {"words": [24], "search": False}
    assert set(pivoting(networks=None, **few)["network"]) == {"active-set"}
    assert "active-set" not in pivoting(networks=None, overflows=["saturate", "wrap"], **few)["network"]
    both = pivoting(networks=["active-set", "splitting"], steps=[1.0, 1.5], **few)
    assert [(p["network"], p["step"]) for p in both.points] == [
        ("active-set", None),
        ("splitting", 1),
        ("splitting", 1.5),
    ]
