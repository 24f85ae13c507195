"""The hunt finds what draws miss, and the certificate bounds what the hunt finds."""

from dataclasses import replace

import numpy as np
import pytest

import optigate
from optigate import Design
from optigate.problem.sampling import drawn_cases
from optigate.product.output.design_file import design_text, read_design
from optigate.reference.active_set.regions import Region, split
from plants import disturbed_loop
from support import DATA, needs_shared

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def braking(tmp_path_factory):
    state = optigate.Parameter(value=[0.2, 0], min=[-1, -1.5], max=[1, 1.5])
    limits = {"u_min": -2, "u_max": 2, "y_min": -1, "y_max": 1}
    problem = optigate.mpc(
        [[1, 0.1], [0, 1]], [0.005, 0.1], C=[1, 0], horizon=8, Q=[1, 1], R=0.1, state=state, **limits
    )
    return Design(problem).build(tmp_path_factory.mktemp("braking")).folder


def test_a_split_gives_each_function_the_points_where_it_is_greatest():
    functions = np.random.default_rng(1).normal(size=(12, 4))
    points = np.column_stack([np.random.default_rng(2).uniform(-1, 1, (20_000, 3)), np.ones(20_000)])
    winners = (points @ functions.T).argmax(axis=1)
    parts = dict(split(Region.box(3), functions))
    assert set(winners) <= set(parts)
    for winner, part in parts.items():
        assert (functions @ [*part.point, 1]).argmax() == winner
        assert (points[winners == winner] @ part.rows.T >= -1e-6).all()


def test_the_certificate_is_the_most_steps_of_a_fine_grid(braking, cli):
    ran = cli("check", braking, "--draws", 2000, "--certify", "--json")
    grid = np.stack(np.meshgrid(np.linspace(-1, 1, 400), np.linspace(-1.5, 1.5, 400)), axis=-1).reshape(-1, 2)
    steps = read_design(braking).core.run({"state": grid}).steps
    assert ran.status == 0 and ran.json["regions"] > 20
    assert steps.max() <= ran.json["worst_steps"] == ran.json["certified_steps"] <= steps.max() + 2
    assert ran.json["hunted"]["cases"] > 400


def test_without_the_time_or_the_structure_it_says_so(braking, tmp_path):
    hurried = optigate.check(braking, draws=10, certify=True, time_limit=1e-9).to_json()
    assert hurried["certified_steps"] is None and "not enough" in hurried["reason"] and hurried["worst_steps"] > 1
    Design("mpc-masses").build(tmp_path)
    assert "only an active-set core" in optigate.check(tmp_path, draws=10, certify=True).certificate.reason


def test_the_hunt_finds_a_margin_that_is_too_wide_where_draws_do_not(tmp_path):
    """The second row enters at a slight angle to the first, so a small violation of it hides a long step."""
    problem = optigate.Problem(
        minimize="sum((x - [1, 0] * push)**2) + x[1] * lean",
        subject_to=["x[0] <= 0.1", "x[0] + 0.02 * x[1] <= 0.1"],
        variables={"x": optigate.Variable(size=2)},
        parameters={"push": optigate.Parameter(min=0.5, max=1), "lean": optigate.Parameter(min=-1, max=50)},
    )
    stored = read_design(Design(problem, network="active-set").build(tmp_path).folder)
    assert optigate.check(tmp_path, draws=500).wrong == 0
    program = stored.core.program
    bits = int(np.log2(1e-3 / program.format.resolution))
    core = replace(stored.core, program=replace(program, margin_bits=bits))
    summary = {key: value for key, value in stored.summary.items() if key not in ("version", "checksum")}
    (tmp_path / "design.json").write_text(design_text(replace(stored, core=core, summary=summary)))
    found = optigate.check(tmp_path, draws=500)
    assert found.wrong and not found.cold.verdicts.wrong.any()
    assert optigate.Build(tmp_path).solve(found.failed)[0].wrong


@slow
@needs_shared
@pytest.mark.parametrize("name", ["faults/cartpole", pytest.param("mpc/aircraft", marks=pytest.mark.large)])
def test_a_default_check_is_as_slow_as_a_million_draws_and_a_long_loop(name, tmp_path):
    Design(DATA / f"{name}.toml").build(tmp_path)
    found = optigate.check(tmp_path)
    stored = read_design(tmp_path)
    loop = disturbed_loop(np.load(DATA / f"{name}.npz"), stored.checker.oracle, 20_000, seed=1)
    runs = stored.core.run(loop)
    assert found.wrong == 0 and not stored.checker.verdicts(loop, runs).wrong.any()
    plain = (stored.core.run(drawn_cases(stored.problem.inputs, 100_000, seed)).worst_cycles for seed in range(10))
    assert found.worst_cycles >= max(runs.worst_cycles, *plain)


@slow
@needs_shared
@pytest.mark.parametrize("name", ["reported/wall", pytest.param("mpc/aircraft", marks=pytest.mark.large)])
def test_public_controllers_are_certified(name, tmp_path):
    Design(DATA / f"{name}.toml").build(tmp_path)
    found = optigate.check(tmp_path, draws=10_000, certify=True, time_limit=1000)
    assert abs(found.certificate.steps - found.worst_steps) <= 2
