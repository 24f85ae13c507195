"""What earlier releases wrote still opens and gives the same bits, and what they offered is still there.

Each archive is a release's own output for the problem files in it: a folder for each kind of core, with the JSON of
`solve` beside it, on the cases of the CSV file if there is one; a study; and `surface.txt`, from `public_surface`.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from optigate import Build, Study
from optigate.cli.arguments import make_parser
from public_surface import surface
from support import released

CORES = [
    *(("first", core) for core in ("plain", "axi-lite", "axi-stream", "interleaved", "tracking")),
    *(("second", core) for core in ("spi", "hessian", "cone", "tracker")),
]
both = pytest.mark.parametrize("release", ["first", "second"])


@pytest.fixture
def release():
    return "first"


@pytest.fixture(autouse=True)
def stored(release, tmp_path):
    released(release, tmp_path)


@pytest.mark.parametrize(("release", "core"), CORES)
def test_a_stored_core_gives_the_same_bits(core, cli):
    then = json.loads(Path(f"{core}.json").read_text())
    ran = cli("solve", core, *(["--inputs", f"{core}.csv"] if Path(f"{core}.csv").exists() else []), "--json")
    assert (ran.status, ran.json["network"], ran.json["word"]) == (0, then["network"], then["word"])
    for old, new in zip(then["results"], ran.json["results"], strict=True):
        assert old.keys() <= new.keys()
        assert all(new[key] == old[key] for key in ("status", "steps", "variables"))


@pytest.mark.slow
@pytest.mark.parametrize(("release", "core"), CORES)
def test_a_stored_core_verifies_and_its_own_bench_runs(core, cli):
    ran = cli("verify", core, "--simulator", "icarus", "--json")
    assert (ran.status, ran.json["passed"], ran.json["mismatches"]) == (0, True, 0)
    bench = subprocess.run([sys.executable, f"{core}/bench/test_core.py", "icarus"], capture_output=True, text=True)
    assert bench.returncode == 0 and "PASS=1 FAIL=0" in bench.stdout


@pytest.mark.slow
def test_a_stored_nonlinear_core_verifies_in_verilator(tmp_path):
    assert Build(tmp_path / "nonlinear").verify().passed


@both
def test_a_stored_study_opens_and_its_formats_build(release, cli):
    assert Study.load("study")["word"].tolist() == {"first": [12, 16], "second": [16, 20]}[release]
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


@both
def test_every_flag_name_and_argument_is_still_there(release, tmp_path):
    then = set((tmp_path / "surface.txt").read_text().splitlines())
    built = Build(tmp_path / {"first": "plain", "second": "spi"}[release])
    assert len(then) > 400 and then - surface(make_parser(), built) == set()
