"""What the compiler of a flow does with the effort that it has."""

from optigate import Parameter, Problem, Variable
from optigate.fixedpoint.flows.precision import calibration
from optigate.methods.flows.static import StaticCandidate
from optigate.methods.request import Request

PAIR = Problem(
    minimize="(x - p)**2 + (y - x)**2",
    variables={"x": Variable(min=-0.5, max=0.5), "y": Variable(min=0, max=1)},
    parameters={"p": Parameter(min=-1, max=1)},
)


def test_a_hopeless_flow_is_not_tuned():
    flow = StaticCandidate(Request.of(PAIR, {}))
    assert (flow.could_beat(5), flow.could_beat(10_000)) == (False, True)
    assert "plan" not in vars(flow)


def test_a_flow_that_is_too_slow_to_calibrate_says_so(monkeypatch):
    monkeypatch.setattr(calibration, "_WHOLE_EFFORT", 1.0)
    compiler = StaticCandidate(Request.of(PAIR, {"network": "splitting"}))
    assert compiler.solve()[0].status == "converged"
    assert ["not calibrated" in text for text in compiler.warnings] == [True]
