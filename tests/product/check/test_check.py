"""`check` and `verify` judge a stored core by its own status."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import optigate
from optigate import Design, OptigateError, Parameter, Problem, Variable
from optigate.product.check.findings import rate_ruled_out
from optigate.product.output.design_file import design_text, read_design
from support import DATA, needs_shared

# One parameter is named like an argument of np.savez, and the other is a matrix.
BOX = Problem(
    name="box",
    minimize="(x[0] - file)**2 + 0.2 * (x[1] - x[0])**2 + 0.1 * sum((x - M[0] - M[1])**2)",
    variables={"x": Variable(size=2, min=-0.5, max=0.5)},
    parameters={"file": Parameter(min=-1, max=1), "M": Parameter(size=[2, 2], min=-1, max=1)},
)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return Design(BOX, network="projection").build(tmp_path_factory.mktemp("sound")).folder


def altered(folder, copy, **interface):
    """A copy of a build whose design.json has other defaults for its stop test."""
    shutil.copytree(folder, copy)
    stored = read_design(copy)
    core = stored.core
    core = replace(core, hardware=replace(core.hardware, interface=replace(core.interface, **interface)))
    summary = {key: value for key, value in stored.summary.items() if key not in ("version", "checksum")}
    (copy / "design.json").write_text(design_text(replace(stored, core=core, summary=summary)))
    return copy


def test_a_sound_core_passes_and_the_draws_bound_its_failure_rate(sound, cli, tmp_path):
    shutil.copytree(sound, tmp_path / "out")
    ran = cli("check", "out", "--draws", 5000, "--json")
    found = ran.json
    assert (ran.status, found["draws"], found["wrong"], found["unsolved"], found["failed"]) == (0, 5000, 0, 0, None)
    assert 1e-5 < found["worst_error"] <= 1e-3
    assert found["wrong_rate_bound"] == pytest.approx(3 / 5000, rel=0.01)
    assert found["warm"]["median_cycles"] < found["cold"]["median_cycles"]
    assert "The latency of 5,000 draws" in (tmp_path / found["report"]).read_text()
    (slowest,) = cli("solve", "out", "--inputs", "out/check/slowest.npz", "--json").json["results"]
    hardware = read_design(sound).core.hardware
    cold, warm, hunted = (found[solves]["worst_cycles"] for solves in ("cold", "warm", "hunted"))
    assert hardware.cycles(slowest["steps"]) == hunted >= cold
    assert found["worst_cycles"] == max(hunted, warm)


def test_a_threshold_that_is_too_loose_is_caught_and_its_cases_replay(sound, cli, tmp_path):
    altered(sound, tmp_path / "out", threshold=8 * read_design(sound).core.interface.threshold)
    ran = cli("check", "out", "--draws", 200, "--json")
    assert ran.status == 1
    assert ran.json["wrong"] >= ran.json["cold"]["wrong"] > 0
    replayed = cli("solve", "out", "--inputs", ran.json["failed"], "--json").json["results"]
    assert len(replayed) == ran.json["cold"]["wrong"] + ran.json["hunted"]["wrong"]
    assert {(result["core_status"], result["status"]) for result in replayed} == {("converged", "step_limit")}
    assert replayed[0]["error"] == pytest.approx(ran.json["hunted"]["worst_error"])
    shutil.copy(sound / "design.json", tmp_path / "out")
    assert cli("check", "out", "--draws", 200).status == 0
    assert sorted(path.name for path in (tmp_path / "out/check").iterdir()) == ["report.html", "slowest.npz"]


def test_unsolved_draws_are_counted_and_are_not_wrong(sound, tmp_path):
    found = optigate.check(altered(sound, tmp_path / "out", step_limit=2), draws=300)
    assert found.wrong == 0
    assert found.unsolved > 100
    assert found.failure_rate_bound >= found.unsolved / 300
    assert {result.core_status for result in optigate.Build(tmp_path / "out").solve(found.failed)} == {"step_limit"}


def test_a_wrong_answer_that_only_a_warm_start_gives(tmp_path):
    """A cold start puts y on its optimum, and from anywhere else it hardly moves."""
    problem = Problem(
        minimize="(x - p)**2 + 1e-6 * (y - p)**2",
        variables={"x": Variable(min=-2, max=2), "y": Variable(min=-2, max=2, start="p")},
        parameters={"p": Parameter(min=-1, max=1)},
    )
    Design(problem, network="projection").build(tmp_path)
    assert optigate.check(tmp_path, draws=100).wrong == 0
    stored = read_design(tmp_path)  # The first release built such a core with warm starts.
    program = replace(stored.core.program, always_cold=False)
    hardware = replace(stored.core.hardware, warm_starts=True)
    core = replace(stored.core, program=program, hardware=hardware)
    (tmp_path / "design.json").write_text(design_text(replace(stored, core=core)))
    found = optigate.check(tmp_path, draws=100)
    assert (found.failed, found.to_json()["cold"]["wrong"]) == (None, 0)
    assert found.wrong > 20
    assert optigate.Build(tmp_path).solve(found.failed_warm, warm=True)[1].wrong


def test_a_seed_fixes_the_draws_and_more_draws_begin_with_the_same(sound):
    few, more = (optigate.check(sound, draws=draws, seed=5).cold.verdicts.errors for draws in (50, 2500))
    assert (few == more[:50]).all()
    assert (few != optigate.check(sound, draws=50, seed=6).cold.verdicts.errors).any()


@pytest.mark.parametrize("flags", [("--draws", 0), ("--draws", 10**12), ("--seed", -1)])
def test_bad_flags_are_refused(sound, cli, flags):
    ran = cli("check", sound, *flags)
    assert (ran.status, "must be a whole number" in ran.err) == (2, True)


def test_a_folder_without_a_core_is_refused(tmp_path):
    with pytest.raises(OptigateError, match=r"no design\.json"):
        optigate.check(tmp_path)


@pytest.mark.parametrize(("failures", "trials"), [(0, 10), (3, 1000), (99, 100)])
def test_the_rate_that_is_ruled_out_would_give_so_few_failures_one_time_in_twenty(failures, trials):
    assert binom.cdf(failures, trials, rate_ruled_out(failures, trials)) == pytest.approx(0.05)


def test_verify_adds_draws_and_the_slowest_case_and_fails_on_a_wrong_one(sound, tmp_path):
    """The Verilog is as built. Its folder claims a tolerance that only the given case, in a corner, meets."""
    shutil.copytree(sound, tmp_path / "out")
    stored = read_design(sound)
    summary = {key: value for key, value in stored.summary.items() if key not in ("version", "checksum")}
    corner = {"file": 1, "M": np.ones((2, 2))}
    (exact,) = optigate.Build(sound).solve(corner)
    tolerance = max(2 * exact.error, 1e-6)
    (tmp_path / "out/design.json").write_text(design_text(replace(stored, tolerance=tolerance, summary=summary)))
    checked = optigate.Build(tmp_path / "out").verify(corner)
    assert (checked.mismatches, [result.status for result in checked.results]) == (0, ["converged"])
    assert any(result.wrong for result in checked.drawn)
    assert not checked.passed
    assert checked.worst_cycles == checked.drawn[0].cycles > checked.results[0].cycles


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    "name", ["mpc/walking", "mpc/balancing", "ik/arm", "reported/wall", "reported/safety-filter", "reported/buck"]
)
def test_public_controllers_are_never_wrong(name, tmp_path):
    assert Design(DATA / f"{name}.toml").build(tmp_path).failure is None
    found = optigate.check(tmp_path, draws=10_000)
    assert (found.wrong, found.unchecked) == (0, 0)
    assert found.unsolved <= 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fractional-interior", "optical-filter-snr"])
def test_nonlinear_examples_are_never_wrong(name, tmp_path):
    assert Design(name).build(tmp_path).failure is None
    found = optigate.check(tmp_path, draws=300)
    assert (found.wrong, found.unchecked, found.unsolved) == (0, 0, 0)
