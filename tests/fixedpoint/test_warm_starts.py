import pytest

from optigate import Design
from support import BALANCING, WALKING, design, needs_shared


@needs_shared
@pytest.mark.parametrize("path", [WALKING, BALANCING], ids=lambda path: path.stem)
def test_a_controller_stays_within_the_tolerance_from_warm_starts(path):
    results = design(path).solve(warm=True)
    assert {result.status for result in results} == {"converged"}
    assert max(result.error for result in results) <= 1e-3


@pytest.mark.parametrize(("name", "early"), [("fractional-interior", True), ("mpc-masses", False)])
def test_a_core_that_can_stop_early_from_a_warm_start_says_so(name, early, caplog):
    solved = Design(name)
    statuses = {result.status for result in solved.solve(solved._compiler.target.cases, warm=True)}
    assert ("start it cold" in caplog.text) == early
    assert (statuses != {"converged"}) == early
