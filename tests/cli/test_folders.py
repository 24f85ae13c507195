"""No command loses a byte of a user's file in the output folder."""

import logging
import shutil
from pathlib import Path

import pytest

from optigate import Design
from optigate.product.output.folders import claim, fill, publish, staging
from optigate.product.output.pending import RECORD
from optigate.product.output.writer import write_build
from optigate.support.errors import OptigateError
from support import compiler, released

PROBLEM = "linear-fractional-box"
STEM = PROBLEM.replace("-", "_")
MINE = b"the user's own \xff\r\n"
LOOPED = """minimize = "(x + u)**2 + u**2"
[variables]
u = { min = -1, max = 1 }
[parameters]
x = { value = 5, min = -8, max = 8 }
[loop]
next = { x = "x + u" }
"""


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
        (f"study {PROBLEM} -o out", "study.csv"),
        (f"study {PROBLEM} -o out", "points.jsonl"),
        ("simulate mpc-masses -o out", "loop.html"),
        (f"solve {PROBLEM} --trajectory out/t.csv", "t.csv"),
    ],
)
def test_the_other_commands_refuse_too(line, name, cli):
    plant(Path("out"), name)
    ran = cli(*line.split())
    assert (ran.status, files(Path("out"))) == (2, {name: MINE})
    assert ran.err.startswith("optigate: ") and f"{Path('out', name)}: in the way" in ran.err


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("check out", "check/report.html"),
        ("check out", "check/failed.npz"),
        ("verify out --waves", f"{STEM}.vcd"),
        ("synth out --board ulx3s-85f", "vendor/vivado.tcl"),
        ("synth out --board ulx3s-85f", f"ulx3s-85f/{STEM}.bit"),
    ],
)
def test_the_commands_on_a_built_folder_refuse_too(line, name, built, cli):
    folder = shutil.copytree(built, Path("out"))
    plant(folder, name)
    ran = cli(*line.split())
    assert (ran.status, files(folder)) == (2, files(built) | {name: MINE})
    assert ran.err.startswith(f"optigate: {folder / name}: ")


def test_a_design_refuses_before_it_compiles(tmp_path, caplog):
    caplog.set_level(logging.INFO, "optigate")
    for name in ("README.md", "page.html", "loop.csv"):
        plant(tmp_path, name)
    design = Design("mpc-masses")
    for write, path in ((design.build, tmp_path), (design.report, tmp_path / "page.html"), (design.simulate, tmp_path)):
        with pytest.raises(OptigateError, match="in the way"):
            write(path)
    assert caplog.messages == []


@pytest.mark.slow
def test_no_byte_is_lost_when_every_command_runs_twice_over_changed_files(cli):
    """First each name that the commands write is foreign. Then it is Optigate's own, with a change of the user's."""
    Path("p.toml").write_text(LOOPED)
    lines = [
        "run p.toml -o {} --network splitting --simulator icarus --waves",
        "check {} --draws 20",
        "simulate {0} -o {0}",
        "study p.toml -o {} --network splitting --words 16 --rounding nearest --no-search",
        "solve p.toml --network splitting --trajectory {}/path.csv",
    ]
    assert [cli(*line.format("clean").split()).status for line in lines] == [0] * len(lines)
    folder = Path("out")
    planted = []
    for round_number, flags in enumerate((["--force"], [])):
        for name in files(Path("clean")).keys() - ({RECORD} if round_number else set()):
            planted.append(f"{name} as the user left it in round {round_number}".encode())
            plant(folder, name, planted[-1])
        assert [cli(*line.format(folder).split(), *flags).status for line in lines] == [0] * len(lines)
        kept = files(folder).values()
        assert [text for text in planted if not any(text in contents for contents in kept)] == []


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
    folder = released("first", tmp_path) / "nonlinear"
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
