"""What the first release wrote still opens and gives the same bits, and what it offered is still there.

`first-release.tar.xz` is its own output for the problem files in the archive: a folder for each kind of core, with
the JSON of `solve` beside it; a study, whose page is left empty; and `surface.txt`, from `public_surface`.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from optigate import Build, Study
from optigate.cli.arguments import make_parser
from public_surface import surface
from support import first_release

CORES = ["plain", "axi-lite", "axi-stream", "interleaved", "tracking"]


@pytest.fixture(autouse=True)
def stored(tmp_path):
    first_release(tmp_path)


@pytest.mark.parametrize("core", CORES)
def test_a_stored_core_gives_the_same_bits(core, cli):
    then = json.loads(Path(f"{core}.json").read_text())
    ran = cli("solve", core, "--json")
    assert (ran.status, ran.json["network"], ran.json["word"]) == (0, then["network"], then["word"])
    for old, new in zip(then["results"], ran.json["results"], strict=True):
        assert old.keys() <= new.keys()
        assert all(new[key] == old[key] for key in ("status", "steps", "variables"))


@pytest.mark.slow
@pytest.mark.parametrize("core", CORES)
def test_a_stored_core_verifies_and_its_own_bench_runs(core, cli):
    ran = cli("verify", core, "--simulator", "icarus", "--json")
    assert (ran.status, ran.json["passed"], ran.json["mismatches"]) == (0, True, 0)
    bench = subprocess.run([sys.executable, f"{core}/bench/test_core.py", "icarus"], capture_output=True, text=True)
    assert bench.returncode == 0 and "PASS=1 FAIL=0" in bench.stdout


@pytest.mark.slow
def test_a_stored_nonlinear_core_verifies_in_verilator(tmp_path):
    assert Build(tmp_path / "nonlinear").verify().passed


def test_a_stored_study_opens_and_its_formats_build(cli):
    assert Study.load("study")["word"].tolist() == [12, 16]
    ran = cli("solve", "pair.toml", "--formats", "study/formats.json", "--json")
    assert ran.status == 0 and ran.json["network"] == "splitting" and "this step has no" not in ran.err


@pytest.mark.slow
def test_a_new_study_needs_no_force_over_a_stored_one(cli):
    flags = ["--network", "splitting", "--words", "16", "--rounding", "nearest", "--no-search"]
    assert cli("study", "pair.toml", "-o", "study", *flags).status == 0
    assert json.loads(Path("study/study.json.bak").read_text())["points"][0]["word"] == 12


@pytest.mark.slow
def test_stored_formats_of_another_network_are_set_aside(cli):
    flags = ["--formats", "nonlinear/formats.json"]
    assert cli("solve", "fractional-interior", *flags).status == 0
    ran = cli("solve", "fractional-interior", "--network", "primal-dual", *flags)
    assert (ran.status, "this step has no product5" in ran.err) == (0, True)


def test_a_later_or_a_damaged_design_file_is_refused(cli):
    table = json.loads(Path("plain/design.json").read_text())
    for change, message in (({"version": 99}, "upgrade Optigate"), ({"core": table["core"][:1]}, "damaged")):
        Path("plain/design.json").write_text(json.dumps(table | change))
        ran = cli("verify", "plain")
        assert (ran.status, message in ran.err) == (2, True)


def test_every_flag_name_and_argument_is_still_there(tmp_path):
    released = set((tmp_path / "surface.txt").read_text().splitlines())
    assert len(released) > 400 and released - surface(make_parser(), Build(tmp_path / "plain")) == set()
