import numpy as np
import pytest

import optigate
from optigate import Parameter, Variable
from optigate.fixedpoint.active_set.arithmetic import Bits, inverse_root
from optigate.fixedpoint.active_set.program import Taps
from optigate.fixedpoint.active_set.root_table import root_table
from optigate.support.runs import Status
from random_qps import RandomQP
from support import DATA, compiler, needs_shared, x_error

slow = pytest.mark.slow


def pivoting(source, **choices):
    return compiler(source, network="active-set", **choices)


@pytest.mark.parametrize(("word", "fraction"), [(16, 12), (24, 19), (35, 28), (48, 40)])
def test_the_inverse_root_is_right_to_a_few_last_places(word, fraction):
    table = root_table(word, fraction)
    bits = Bits(word=word, fraction=fraction, guard=4, half=8, rounding=0)
    for pivot in np.geomspace(0.25, 7.9, 300):
        code = int(pivot * 2**fraction)
        root, overflowed = inverse_root(bits, table.coefficients, table.index_bits, code)
        assert not overflowed
        assert abs(root - 2**fraction / np.sqrt(code / 2**fraction)) < 4


@pytest.mark.parametrize("rise", [0, 12, 40, 70])
def test_a_tap_that_passes_64_bits_keeps_its_low_bits_and_its_sign(rise):
    taps = Taps(signals=np.array([0]), drops=np.array([-rise]), negated=np.array([0]), constants=np.array([0]))
    codes = np.random.default_rng(0).integers(-(2**55), 2**55, (200, 1))
    for code, word in zip(codes.ravel().tolist(), taps.read(codes).ravel().tolist(), strict=True):
        exact = code << rise
        assert (word % 2**56, np.clip(word >> 55, -2, 1)) == (exact % 2**56, min(max(exact >> 55, -2), 1))


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[slow] * (seed >= 4)) for seed in range(24)])
def test_awkward_qps_agree_with_daqp(seed):
    qp = RandomQP.of(seed)
    cases = qp.cases(1000)
    status, x = qp.optima(cases)
    runs = pivoting(qp.problem).run(cases, "fixed")
    assert runs.status.tolist() == status.tolist()
    assert max(map(x_error, runs.x[status == Status.CONVERGED], x[status == Status.CONVERGED])) < 1e-3


BETWEEN = optigate.Problem(
    minimize="sum((x - c)**2)",
    subject_to=["low <= x", "x <= high"],
    variables={"x": Variable(size=1)},
    parameters={
        "c": Parameter(min=-1, max=1),
        "low": Parameter(samples=[-0.5, 0.2, -1e20]),
        "high": Parameter(samples=[0.5, 1e20, 0.1]),
    },
)


@pytest.mark.parametrize(
    ("c", "low", "high", "status", "x"),
    [
        (0.75, -1e20, 1e20, Status.CONVERGED, 0.75),
        (0.75, -1e20, 0.25, Status.CONVERGED, 0.25),
        (0.75, 0.125, 0.125, Status.CONVERGED, 0.125),
        (0.75, 0.26, 0.25, Status.INFEASIBLE, None),
        (0.25, 0.26, 0.25, Status.INFEASIBLE, None),
        (0.75, 1e20, 1e20, Status.OVERFLOW, None),
        (100.0, -0.5, 0.5, Status.OVERFLOW, None),
    ],
)
def test_bounds_that_are_absent_meet_or_cross(c, low, high, status, x):
    runs = pivoting(BETWEEN).run({"c": np.array([[c]]), "low": np.array([[low]]), "high": np.array([[high]])}, "fixed")
    assert runs.status[0] == status
    assert x is None or runs.x[0, 0] == pytest.approx(x, abs=1e-4)


def test_a_word_that_misses_the_tolerance_never_says_converged():
    short = pivoting("aircraft", word=14)
    assert Status.CONVERGED not in short.run(short.calibration.sized.cases, "fixed").status
    assert "never report convergence" in short.warnings[0]


def test_a_step_limit_ends_the_solve():
    core = pivoting("aircraft")
    cases = core.calibration.sized.cases
    whole = core.run(cases, "fixed")
    cut = core.core.emulator.solve(cases, 3)
    longer = (whole.steps > 3) & (whole.status == Status.CONVERGED)
    assert longer.any() and set(cut.status[longer]) == {Status.STEP_LIMIT} and set(cut.steps[longer]) == {3}


@slow
@needs_shared
@pytest.mark.parametrize(
    "name", ["wall", "safety-filter", "friction-pyramids", "soft-limit", "quadrotor-stages", "allocation"]
)
def test_reported_problems_by_the_cores_own_status(name):
    core = compiler(DATA / f"reported/{name}.toml")
    data = np.load(DATA / f"reported/{name}.npz")
    cases = core.checker.cases({key: data[key] for key in core.problem.inputs})
    runs = core.run(cases, "fixed")
    infeasible = np.isnan([data[key].ravel()[:: data[key].size // 100] for key in data if key.endswith("_star")]).any(0)
    assert runs.status.tolist() == np.where(infeasible, Status.INFEASIBLE, Status.CONVERGED).tolist()
    assert core.checker.oracle.answer_errors(cases, runs.x, core.tolerance)[~infeasible].max() <= core.tolerance
    for variable in core.problem.whole_variables:
        if f"{variable.name}_star" in data:
            optima = data[f"{variable.name}_star"].reshape(100, -1)[~infeasible]
            assert max(map(x_error, runs.x[~infeasible][:, variable.indices], optima)) <= core.tolerance
    assert name != "quadrotor-stages" or runs.cycles.max() <= 4000
