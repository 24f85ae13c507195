"""What the compiler of a flow does with the effort that it has."""

from optigate import Parameter, Problem, Variable
from optigate.fixedpoint.flows.precision import calibration
from optigate.methods.request import Request
from optigate.methods.static import StaticCompiler

PAIR = Problem(
    minimize="(x - p)**2 + (y - x)**2",
    variables={"x": Variable(min=-0.5, max=0.5), "y": Variable(min=0, max=1)},
    parameters={"p": Parameter(min=-1, max=1)},
)


def test_a_flow_gives_its_worst_cycles_only_where_they_beat_the_rival():
    compiler = StaticCompiler(Request.of(PAIR, {}))
    assert compiler.worst_cycles(5) is None
    assert "plan" not in vars(compiler), "a hopeless flow is not tuned"
    cycles = compiler.worst_cycles(10_000)
    assert cycles == compiler.cycles(compiler.run(compiler.checker.oracle.design_cases, "fixed")).max()
    assert compiler.worst_cycles(cycles - 1) is None


def test_a_flow_that_is_too_slow_to_calibrate_says_so(monkeypatch):
    monkeypatch.setattr(calibration, "_WHOLE_EFFORT", 1.0)
    compiler = StaticCompiler(Request.of(PAIR, {"network": "splitting"}))
    assert compiler.solve()[0].status == "converged"
    assert ["not calibrated" in text for text in compiler.warnings] == [True]
