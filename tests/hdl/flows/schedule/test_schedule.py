import numpy as np
import pytest

from optigate.hdl.flows.schedule.mapping import map_program
from optigate.hdl.flows.schedule.placement import place_loop
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.names import Names, identifier
from optigate.problem.sampling import drawn_cases
from support import BALANCING, WALKING, compiler, design, flow_design, needs_shared


def flow(source):
    """The compiler of a flow. The QPs among the sources name theirs."""
    if source in (WALKING, BALANCING):
        return compiler(source, network="splitting")
    return compiler(source)


def schedule(source, multipliers):
    return Schedule.of(flow(source).program, Budget(multipliers))


def test_the_fractional_example_takes_few_cycles():
    assert schedule("nonlinear-fractional-box", 64).cycles_per_step == 15


@pytest.mark.parametrize(
    ("source", "most"),
    [
        pytest.param(WALKING, 700, marks=needs_shared, id="walking"),
        pytest.param(BALANCING, 1400, marks=needs_shared, id="balancing"),
        pytest.param("steam-metering-reconciliation", 9700, marks=pytest.mark.slow),
        pytest.param("portfolio-five-assets", 8300, marks=pytest.mark.slow),
    ],
)
def test_the_slowest_checked_case_takes_few_cycles(source, most):
    solved = flow(source)
    steps = max(result.steps for result in solved.solve()) if source in (WALKING, BALANCING) else solved.fixed.steps
    assert schedule(source, 64).cycles(steps) <= most


def test_limbs_side_by_side_shorten_a_wide_step_and_keep_its_bits(tmp_path):
    wide = design("fractional-interior", word=30)
    program = compiler("fractional-interior", word=30).program
    in_turn = place_loop(map_program(program, Budget(64), {}), 64, overlaps=True).period
    assert Schedule.of(program, Budget(64)).cycles_per_step <= 0.9 * in_turn
    assert wide.build(tmp_path).verify(drawn_cases(wide.problem.inputs, 20, seed=9)).passed


@needs_shared
@pytest.mark.parametrize("multipliers", [4, 16])
@pytest.mark.parametrize("path", [WALKING, BALANCING], ids=lambda path: path.stem)
def test_cycles_per_step_are_near_the_bound(path, multipliers):
    found = schedule(path, multipliers)
    assert found.multipliers <= multipliers
    assert found.cycles_per_step <= 1.25 * found.bound


@pytest.mark.slow
@needs_shared
def test_the_multiplier_budget_changes_cycles_and_not_bits(tmp_path):
    data = np.load(WALKING.with_suffix(".npz"))
    inputs = {"q": data["q"][:6], "h": data["h"][:6]}
    runs = [
        flow_design(WALKING, multipliers=budget).build(tmp_path / str(budget)).verify(inputs) for budget in (1, 4, 16)
    ]
    assert all(run.passed for run in runs)
    for one, four, sixteen in zip(*(run.results for run in runs), strict=True):
        assert one.x.tolist() == four.x.tolist() == sixteen.x.tolist()
        assert one.cycles > four.cycles > sixteen.cycles


@pytest.mark.slow
def test_interleaved_cases_take_a_step_a_clock_and_keep_their_bits(tmp_path):
    solved = design("fractional-interior")
    cases = drawn_cases(solved.problem.inputs, 2000, seed=9)
    checked = solved.build(tmp_path, interleave=32).verify(cases)
    assert checked.passed
    assert checked.steps_per_clock > 0.95
    for together, alone in zip(checked.results, solved.solve(cases), strict=True):
        assert (together.x.tolist(), together.steps) == (alone.x.tolist(), alone.steps)


@pytest.mark.slow
def test_an_interleaved_matrix_step(tmp_path):
    solved = flow_design("mpc-masses", multipliers=200)
    assert solved.build(tmp_path, interleave=2).verify(drawn_cases(solved.problem.inputs, 60, seed=9)).passed


def test_identifiers():
    assert [identifier(text) for text in ("wire", "α", "x[1] <b>", "2nd", "größe")] == [
        "wire_core",
        "alpha",
        "x_1_b",
        "n2nd",
        "grosse",
    ]
    names = Names()
    assert [names.new(text) for text in ("a b", "a-b", "A_B")] == ["a_b", "a_b_1", "A_B_2"]
