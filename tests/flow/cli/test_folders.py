"""No command loses a byte of a user's file in the output folder."""

import shutil
from pathlib import Path

import pytest

from optigate.flow.output.folders import claim, fill, publish, staging
from optigate.flow.output.ownership import RECORD
from optigate.flow.output.writer import write_build
from optigate.reference.support.errors import OptigateError
from support import ROOT, compiler

PROBLEM = "linear-fractional-box"
STEM = PROBLEM.replace("-", "_")
MINE = b"the user's own \xff\r\n"


def files(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(folder, name, contents=MINE):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(contents)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return write_build(compiler(PROBLEM), tmp_path_factory.mktemp("built"), "none", None).folder


def test_each_file_of_a_build_is_refused_before_the_work(built, cli):
    for index, name in enumerate([*files(built), "bench"]):
        folder = Path(f"out{index}")
        plant(folder, name)
        ran = cli("build", PROBLEM, "-o", folder)
        assert (ran.status, files(folder)) == (2, {name: MINE})
        assert ran.err.startswith(f"optigate: {folder / name}: ")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"run {PROBLEM} -o out", "report.html"),
        (f"run {PROBLEM} -o out --waves", f"{STEM}.vcd"),
        (f"run {PROBLEM} -o out --board ulx3s-85f", "vendor/vivado.tcl"),
        (f"solve {PROBLEM} --trajectory out/t.csv", "t.csv"),
    ],
)
def test_the_other_commands_refuse_too(line, name, cli):
    plant(Path("out"), name)
    ran = cli(*line.split())
    assert (ran.status, files(Path("out"))) == (2, {name: MINE})
    assert ran.err.startswith(f"optigate: {Path('out', name)}: ")


def test_force_and_a_second_build_keep_every_byte(built, cli):
    folder = Path("out")
    bystanders = ["report.html", "vendor/vivado.tcl", f"{STEM}.v.bak", "ulx3s-85f/yosys.log"]
    for name in [*files(built), *bystanders]:
        plant(folder, name, name.encode())
    before = files(folder)
    assert cli("build", PROBLEM, "-o", folder, "--force").status == 0
    once = files(folder)
    assert set(before.values()) <= set(once.values())
    assert all(once[name] == before[name] for name in bystanders)
    assert once[f"{STEM}.v"] == files(built)[f"{STEM}.v"]
    write_build(compiler(PROBLEM), folder, "none", None)
    assert files(folder) == once


def test_a_changed_file_is_kept_with_a_notice(built, tmp_path, caplog):
    folder = shutil.copytree(built, tmp_path / "out")
    for name in (f"{STEM}.v", "bench/test_core.py"):
        plant(folder, name)
    write_build(compiler(PROBLEM), folder, "none", None)
    assert files(folder) == files(built) | {f"{STEM}.v.bak": MINE, "bench/test_core.py": MINE}
    assert f"kept as {STEM}.v.bak" in caplog.text


def test_a_build_removes_only_what_was_made_from_the_core_before(built, tmp_path):
    folder = shutil.copytree(built, tmp_path / "out")
    for texts, of_design in (({"board/a.bit": "", "vendor/a.tcl": ""}, True), ({"study.csv": ""}, False)):
        with staging(folder) as staged:
            fill(staged, texts)
            publish(staged, folder, of_design=of_design)
    plant(folder, "vendor/a.tcl")
    write_build(compiler(PROBLEM), folder, "none", None)
    assert files(folder).keys() - files(built).keys() == {"vendor/a.tcl.bak", "study.csv"}


def test_a_folder_of_the_first_release_needs_no_force(tmp_path):
    folder = shutil.copytree(ROOT / "tests/flow/stored-v1", tmp_path / "out")
    plant(folder, "fractional_interior.v")
    before = files(folder)
    write_build(compiler(PROBLEM), folder, "none", None)
    assert set(before.values()) <= set(files(folder).values())
    assert [path.name for path in folder.glob("*.v")] == [f"{STEM}.v"]


def test_a_foreign_design_file_accounts_for_nothing(cli):
    plant(Path("out"), "design.json", b'{"version": 1, "top": "mine"}')
    plant(Path("out"), "README.md")
    ran = cli("build", PROBLEM, "-o", "out")
    assert (ran.status, "README.md" in ran.err, "design.json" in ran.err) == (2, True, True)


def test_a_link_is_not_followed(tmp_path):
    plant(tmp_path, "elsewhere")
    (tmp_path / "journal").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(OptigateError, match="journal"):
        claim(tmp_path / "journal")
    assert RECORD not in files(tmp_path)


def test_a_trajectory_replaces_its_own_file_but_never_an_input(cli):
    Path("p.toml").write_text('minimize = "(x - t)**2"\n[variables]\nx = {}\n[parameters]\nt = { min = 0, max = 99 }')
    line = ["solve", "p.toml", "--model", "float", "--trajectory"]
    assert [cli(*line, "t.csv").status, cli(*line, "t.csv").status] == [0, 0]
    before = files(Path())
    assert before.keys() == {"p.toml", "t.csv", RECORD}
    assert [cli(*line, "p.toml").status, cli(*line, "./t.csv", "--inputs", "t.csv").status] == [2, 2]
    assert files(Path()) == before
