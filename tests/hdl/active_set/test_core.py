"""The Verilog equals the emulator after every pivot, and takes exactly the cycles that the layout predicts."""

import re
from dataclasses import replace

import numpy as np
import pytest

from optigate import Design, Parameter, Problem, Variable, mpc
from optigate.methods.choice import compiler_for
from optigate.problem.model import pick
from optigate.problem.sampling import drawn_cases, join
from optigate.product.output.writer import write_build
from random_qps import RandomQP
from support import BALANCING, DATA, WALKING, compiler, design, lint, needs_shared

slow = pytest.mark.slow


def verified(seed, folder, simulator, lanes=None, bus="none", cases=12, longest_tests=0, **choices):
    """`longest_tests` adds the cases, of a thousand, whose ratio tests look at the most rows."""
    qp = RandomQP.of(seed)
    core = compiler_for(qp.problem, {"network": "active-set"} | choices)
    if lanes:
        timing = core.arrangement.timing
        core.arrangement = replace(core.arrangement, timing=replace(timing, layout=replace(timing.layout, lanes=lanes)))
    inputs = qp.cases(cases)
    if longest_tests:
        work = core.run(qp.cases(1000), "fixed").work
        rivals = work.candidates - work.ratio_tests
        assert rivals.max() > 0
        inputs = join(inputs, pick(qp.cases(1000), np.argsort(-rivals)[:longest_tests]))
    built = write_build(core, folder, bus, None)
    checked = built.verify(inputs, simulator=simulator)
    assert checked.differences == []
    assert lint(built.verilog, built.top) == ""
    return core, checked


def test_a_folded_core_with_varying_rows_equals_its_emulator(tmp_path):
    core, checked = verified(7, tmp_path, "verilator", lanes=3, longest_tests=12)
    assert {"converged", "infeasible"} == {result.core_status for result in checked.results}
    overhead, per_step = core.arrangement.timing.bound()
    assert all(result.cycles <= overhead + per_step * result.steps for result in checked.results)


@slow
@pytest.mark.parametrize(
    ("seed", "choices"),
    [
        (4, {"lanes": 1}),
        (4, {"word": 18, "rounding": "zero"}),
        (1, {"word": 24, "rounding": "even", "guard": 1}),
        (1, {"word": 20, "rounding": "floor", "guard": 0, "lanes": 2}),
        (14, {"word": 44, "lanes": 2}),
        (14, {"word": 48, "lanes": 1}),
        (21, {"multipliers": 2, "cases": 4}),
        (14, {"multipliers": 3, "cases": 4}),
        (21, {"bus": "axi-lite", "cases": 4}),
        (21, {"bus": "axi-stream", "cases": 4}),
    ],
    ids=str,
)
def test_other_layouts_words_and_buses(seed, choices, tmp_path):
    verified(seed, tmp_path, "icarus", **choices)


def test_the_budget_changes_the_cycles_and_not_the_bits():
    qp = RandomQP.of(4)
    cases = qp.cases(50)
    cores = [compiler(qp.problem, network="active-set", multipliers=budget) for budget in (2, 12, 64)]
    runs = [core.run(cases, "fixed") for core in cores]
    cycles = [run.worst_cycles for run in runs]
    assert all(np.array_equal(run.codes, runs[0].codes) for run in runs)
    assert cycles[0] > cycles[1] > cycles[2]
    assert all(core.core.hardware.multipliers <= budget for core, budget in zip(cores, (2, 12, 64), strict=True))


@slow
@needs_shared
@pytest.mark.parametrize(
    ("source", "most_cycles"),
    [
        (WALKING, 153),
        (BALANCING, 192),
        (DATA / "mpc/quadcopter.toml", 311),
        (DATA / "mpc/aircraft.toml", 302),
        (DATA / "ik/arm.toml", 420),
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_worst_cycles_of_the_public_controllers(source, most_cycles):
    core = compiler(source)
    cases = core.checker.cases(None)
    results = core.solve()
    assert (core.network, {result.core_status for result in results}) == ("active-set", {"converged"})
    assert max(result.error for result in results) <= core.tolerance
    assert core.run(cases, "fixed").worst_cycles <= most_cycles
    assert core.run(cases, "fixed", warm=True).worst_cycles <= most_cycles


@pytest.mark.large
@needs_shared
def test_the_dual_arm_verifies(tmp_path):
    built = design(DATA / "ik/dual-arm.toml").build(tmp_path)
    assert built.verify().passed


@slow
@pytest.mark.parametrize("seed", range(8))
def test_ranges_from_a_billionth_to_a_billion(seed, tmp_path):
    random = np.random.default_rng(seed)
    wish, limit, slope, size = (10.0 ** random.uniform(-9, 9, 4)).tolist()
    problem = Problem(
        minimize=f"sum((x - {size / wish} * wish)**2) + 0.7 * x[0] * x[1]",
        subject_to=[f"{'a' if seed % 2 else [slope, -slope / 3]} @ x <= {slope * size / limit} * limit"],
        variables={"x": Variable(size=2, min=-size, max=size)},
        parameters={
            "wish": Parameter(size=2, min=-2 * wish, max=2 * wish),
            "limit": Parameter(min=-limit, max=limit),
            "a": Parameter(size=2, min=slope / 4, max=slope),
        },
    )
    built = Design(problem, network="active-set").build(tmp_path)
    checked = built.verify(drawn_cases(problem.inputs, 8, seed), simulator="icarus")
    assert checked.differences == []
    assert not any(result.wrong for result in checked.results)


def test_a_core_with_stored_starts_equals_its_emulator(tmp_path):
    state = Parameter(value=[1, 0], min=-6, max=6)
    problem = mpc([[1, 0.2], [0, 1]], [0.02, 0.2], horizon=8, R=0.1, u_min=-1, u_max=1, state=state)
    core = compiler_for(problem, {"network": "active-set", "multipliers": 12})
    assert len(core.program.starts) > 1
    assert write_build(core, tmp_path, "none", None).verify(drawn_cases(problem.inputs, 30, 0)).passed


def test_no_reset_can_write_over_a_constant():
    """On a board the reset may reach the write enable an edge after the address, so the address has none."""
    text = compiler(RandomQP.of(4).problem, network="active-set").generate("none", None)[0]
    assert "assign store_address = place;" in text
    assert len(re.findall(r"\bplace <=", text)) == 1
