import numpy as np
import pytest

from optigate import Parameter, Problem, Variable
from optigate.methods.active_set.plots import PivotHistory
from optigate.methods.choice import compiler_for
from optigate.product.report.report import write_report
from optigate.reference.active_set.solver import solve

P = np.array([[40.0, 3, 1], [3, 0.7, 0.2], [1, 0.2, 0.5]])
Q = np.array([9.0, -2, 1.9])


@pytest.fixture(scope="module", params=["constant Hessian", pytest.param("varying Hessian", marks=pytest.mark.slow)])
def core(request):
    """The extra weight is zero in the case that is looked at."""
    varying = request.param == "varying Hessian"
    box = Problem(
        minimize="0.5 * x @ P @ x - q @ x" + " + weight * x[0]**2" * varying,
        variables={"x": Variable(size=3, min=-1, max=1)},
        constants={"P": P},
        parameters={"q": Parameter(value=Q, min=-10, max=10)}
        | ({"weight": Parameter(value=0, min=0, max=1)} if varying else {}),
    )
    return compiler_for(box, {"network": "active-set"})


def test_the_violation_and_the_objective_are_those_of_each_active_set(core):
    tableau = core.calibration.sized.tableau
    case = core.checker.cases(None)
    for runs in (solve(tableau, case, record=True), core.core.emulator.solve(case, record=True)):
        history = PivotHistory.of(tableau, case, runs.values, runs.sides)
        points = []
        for x in history.sides[:, tableau.outputs].astype(float):
            free = x == 0
            x[free] = np.linalg.solve(P[np.ix_(free, free)], (Q - P @ x)[free])
            points.append(x)
        objectives = np.array([0.5 * x @ P @ x - Q @ x for x in points])
        assert len(points) >= 3
        assert history.violation == pytest.approx([max(np.abs(x).max() - 1, 0) for x in points], abs=1e-3)
        rises = objectives - objectives[0]
        assert history.rise / history.rise[-1] == pytest.approx(rises / rises[-1], abs=1e-3)


def test_the_report_speaks_of_pivots(core, tmp_path):
    text = write_report(core, tmp_path / "report.html", None).read_text(encoding="utf-8")
    assert all(words in text for words in ("Cycle bound", "The dual objective", "violation of the worst row"))
    assert not any(words in text for words in ("outside the loop", "Energy"))
