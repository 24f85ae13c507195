"""A build tries its core, and says so where that fails."""

import json

import numpy as np
import pytest

PROBLEM = """
name = "follow"
minimize = "(x - p)**2"
[variables]
x = { min = -100, max = 100 }
[parameters]
p = { min = -1, max = 1 }
"""


@pytest.fixture
def follow(tmp_path):
    (tmp_path / "follow.toml").write_text(PROBLEM)
    np.savez(tmp_path / "far.npz", p=[0.5, 90.0])
    return "follow.toml"


def test_a_core_that_fails_the_given_cases_fails_the_build_and_spares_the_earlier_one(follow, cli, tmp_path):
    sound = cli("build", follow, "-o", "out", "--json")
    assert (sound.status, sound.json["warnings"], sound.json["failure"]) == (0, [], None)
    before = (tmp_path / "out/design.json").read_bytes()
    ran = cli("build", follow, "-o", "out", "--inputs", "far.npz", "--json")
    assert ran.status == 1
    assert ran.json["failure"].startswith("the core fails 1 of 2 given cases (1 overflow); widen the parameters'")
    assert ran.json["warnings"] == [ran.json["failure"]]
    assert (tmp_path / "out/design.json").read_bytes() == before
    assert json.loads((tmp_path / "out/failed/design.json").read_text())["warnings"] == ran.json["warnings"]
    assert "the core fails 1 of 2 given cases" in (tmp_path / "out/failed/README.md").read_text()


def test_the_users_own_choice_is_built_with_a_warning(follow, cli):
    ran = cli("build", follow, "-o", "out", "--network", "projection", "--step-limit", 1, "--json")
    assert (ran.status, ran.json["failure"]) == (0, None)
    assert any("feasible draws" in text for text in ran.json["warnings"])
