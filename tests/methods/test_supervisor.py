"""Deadlines, fallbacks, kept parameters and codes, around both kinds of solver."""

from dataclasses import replace

import numpy as np
import pytest

from optigate import Design, OptigateError, Parameter, Problem, Variable
from optigate.hdl.board.synthesis import Routed
from optigate.problem.declarations import Deadline
from optigate.problem.sampling import drawn_cases
from optigate.product.output.bitstream import Bitstream
from supervised import NETWORKS, PROBLEMS, follower, supervised
from support import lint

slow = pytest.mark.slow
both = pytest.mark.parametrize("network", NETWORKS)
DRAWS = drawn_cases(follower().inputs, 300, 9)


def tight(name, network):
    """With a deadline that about half of the draws miss."""
    cycles = [result.cycles for result in supervised(name, network).solve(DRAWS)]
    return supervised(name, network, deadline=int(min(cycles) + max(cycles)) // 2)


@both
def test_no_solve_passes_the_deadline_and_a_missed_one_holds_the_last_answer(network):
    design = tight("hold", network)
    results = design.solve(DRAWS)
    assert max(result.cycles for result in results) <= design.solver.deadline
    assert {result.core_status for result in results} == {"converged", "step_limit"}
    held = np.full(2, 0.25)
    for result in results:
        held = result.x if result.status == "converged" else held
        assert result.x == pytest.approx(held, abs=1e-4)


@both
def test_a_law_is_clamped_to_the_bounds_for_any_input(network):
    design = supervised("law", network)
    (result,) = design.solve({"target": [0, 1e6], "previous": [0.5, 0]})
    assert result.core_status == "overflow"
    assert result.x == pytest.approx([1.1, 0.25], abs=1e-3) and result.x[0] <= 1.1


@pytest.mark.parametrize(
    ("name", "network"),
    [("everything", "active-set"), *(pytest.param(name, "splitting", marks=slow) for name in ("everything", "hold"))],
)
def test_the_verilog_equals_the_emulator_in_a_loop_that_misses_samples(name, network, tmp_path):
    design = tight(name, network)
    built = design.build(tmp_path)
    assert "would be met" in built.failure
    assert built.cycle_bound <= design.solver.deadline
    checked = built.verify({name: rows[:20] for name, rows in DRAWS.items()}, warm=True)
    assert checked.differences == []
    assert "step_limit" in {result.core_status for result in checked.results + checked.drawn}
    assert lint(built.verilog, built.top) == ""


@both
def test_kept_parameters_follow_the_loop(network):
    loop = supervised("keep", network).simulate()
    assert loop.unsolved == 0 and loop.deviation < 5e-3
    assert loop.parameters["previous"][1:] == pytest.approx(np.array([r.x for r in loop.results[:-1]]), abs=1e-4)


@both
def test_every_code_from_end_to_end_solves(network):
    design = Design(
        Problem(
            minimize="(u - 2 * current)**2",
            variables={"u": Variable(min=-27, max=27, codes=[-2048, 2047])},
            parameters={"current": Parameter(min=-20, max=20, codes=[0, 4095])},
        ),
        network=network,
    )
    results = design.solve({"current": np.linspace(-20, 20, 4096)})
    assert {result.status for result in results} == {"converged"}
    assert [port.format.width for port in design._candidate.core.interface.inputs] == [12]


def test_a_looser_deadline_gives_a_smaller_core():
    usual = supervised("keep", "active-set")._candidate
    loose = supervised("keep", "active-set", deadline=20_000)._candidate
    assert loose.cost.dsps < usual.cost.dsps and loose.missed_deadline is None


def test_a_deadline_too_short_for_any_answer_is_bad_input():
    with pytest.raises(OptigateError, match="too short for any answer"):
        Design(PROBLEMS["hold"](), deadline=5).solve()


def test_a_deadline_in_seconds_is_held_against_the_routed_clock():
    fields = dict.fromkeys(Routed.__dataclass_fields__, 0) | {"meets_timing": True, "clock_mhz": 50.0}
    routed = Bitstream(**fields, bitstream="", board="", load_command=[])
    assert routed.held_to(Deadline.of("20us"), 1000).meets_timing
    assert routed.held_to(Deadline.of(1001), 1001).meets_timing
    late = replace(routed, clock_mhz=45.0).held_to(Deadline.of("20us"), 1000)
    assert not late.meets_timing and "--deadline 900" in late.missed_deadline
