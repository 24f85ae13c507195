import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import EXAMPLES, ROOT, design

VARIABLE = "[variables]\nx = { size = 2, min = 0, max = 1 }\n"
BAD = {
    'minimze = "sum(x)"\n' + VARIABLE: "unknown key 'minimze'; did you mean 'minimize'",
    'minimize = "sum(y)"\n' + VARIABLE: "minimize: unknown name 'y'",
    'minimize = "x"\n' + VARIABLE: "minimize: the objective has 2 entries",
    'minimize = "x[2]"\n' + VARIABLE: "indexing starts at 0",
    'minimize = "sum(x) / 0"\n' + VARIABLE: "is not finite",
    'minimize = "sum(x"\n' + VARIABLE: "minimize: cannot read the expression",
    'minimize = "1 / (x[0] - x[1] + 0.5)"\n' + VARIABLE: "minimize: a denominator can vanish",
    'minimize = "1 / ((x[0] - 0.3)**2 + (x[1] - 0.7)**2)"\n' + VARIABLE: "at x[0] = 0.3, x[1] = 0.7",
    'minimize = "sum(x)"\nsubject_to = ["G @ x <= 1"]\n'
    + VARIABLE
    + "[constants]\nG = [[1, 2, 3]]": "subject_to[0]: G has 3 columns but x has 2 entries",
    'minimize = "sum(x)"\nsubject_to = ["x < 1"]\n' + VARIABLE: "strict inequality",
    'minimize = "c @ x"\n' + VARIABLE + "[constants]\nc = [1, nan]": "constants.c: entry [1] is NaN",
    'minimize = "c @ x"\n'
    + VARIABLE
    + '[constants]\nc = { file = "c.csv" }': "constants.c: c.csv: there is no such file",
    'minimize = "p * x[0]"\n' + VARIABLE + "[parameters]\np = {}": "parameters.p: give it samples",
    'minimize = "x"\n[variables]\nx = { min = 2, max = 1 }': "variables.x: min (2) is above max (1)",
    'minimize = "x"\n[variables]\nx = { size = 0 }': "variables.x: size must be",
    'minimize = "sum(x)"\n' + VARIABLE + "[solver]\nword = 3.5": "solver: word must be a whole number",
    'minimize = "sum(x)"\nsubject_to = ["sum(x) >= 1"]\n'
    + VARIABLE
    + '[solver]\nnetwork = "projection"': "'projection' handles bounds only, and this problem has 1 linear row; try",
    "minimize = sum(x)\n": "not valid TOML",
}
FLAGS = [
    "solve mpc-mases", "solve none.toml", "solve mpc-masses --set stat=1", "solve mpc-masses --set state=1,2",
    "solve mpc-masses --set state=nan", "solve mpc-masses --word 100", "solve mpc-masses --step -1",
    "solve mpc-masses --rounding up", "solve mpc-masses --network magic", "solve mpc-masses --option gian=2",
    "solve mpc-masses --inputs none.npz", "solve mpc-masses --tolerance nan", "solve mpc-masses --word x",
    "build mpc-masses -o out --bus pci", "run mpc-masses -o out --board none", "verify .", "examples none",
    "study mpc-masses -o out --words 28:10", "build planar-arm -o out --interleave 4",
    "solve mpc-masses --formats none.json",
]  # fmt: skip
EDGES = {
    "no constraints": (
        'minimize = "(a - 2)**2 + (b + a)**2"\n[variables]\na = {}\nb = {}',
        {"a": 2, "b": -2},
    ),
    "one variable": ('maximize = "a"\n[variables]\na = { max = 3 }', {"a": 3}),
    "fixed": (
        'minimize = "exp(a) + (b - a)**2"\n[variables]\na = { min = 1, max = 1 }\nb = {}',
        {"a": 1, "b": 1},
    ),
    "all fixed": ('minimize = "a**2"\n[variables]\na = { min = 1, max = 1 }', {"a": 1}),
    "unused": ('minimize = "(a - 1)**2"\n[variables]\na = {}\nb = {}', {"a": 1}),
    "duplicates": (
        'minimize = "a**2 + b**2"\nsubject_to = ["a + b >= 2", "2*a + 2*b >= 4", "a == b", "b == a", "0*a <= 1"]'
        "\n[variables]\na = {}\nb = {}",
        {"a": 1, "b": 1},
    ),
    "zero objective": (
        'minimize = "0"\nsubject_to = ["a + b == 2", "1 <= a <= 1"]\n[variables]\na = {}\nb = {}',
        {"a": 1, "b": 1},
    ),
}


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("text", BAD, ids=BAD.values())
def test_a_bad_problem_gets_one_message(text, cli):
    Path("p.toml").write_text(text)
    ran = cli("solve", "p.toml")
    assert ran.status == 2
    assert ran.err.splitlines()[-1].startswith("optigate: p.toml: ")
    assert BAD[text] in ran.err


@pytest.mark.parametrize("line", FLAGS)
def test_bad_flags_get_one_message_and_write_nothing(line, cli):
    ran = cli(*line.split())
    assert (ran.status, ran.out, os.listdir()) == (2, "", [])
    assert ran.err.splitlines()[-1].startswith("optigate")


def test_a_missing_tool(cli, monkeypatch):
    monkeypatch.setenv("YOSYS", "no-such-yosys")
    ran = cli("run", "mpc-masses", "-o", "out", "--board", "ulx3s-85f")
    assert (ran.status, "yosys is missing" in ran.err) == (2, True)
    monkeypatch.setenv("PATH", "")
    ran = cli("run", "mpc-masses", "-o", "out", "--simulator", "icarus")
    assert (ran.status, "needs iverilog" in ran.err) == (2, True)


@pytest.mark.parametrize("kind", EDGES)
def test_degenerate_problems(kind, cli):
    text, expected = EDGES[kind]
    Path("p.toml").write_text(text)
    ran = cli("run", "p.toml", "-o", "out", "--json")
    assert ran.status == 0
    found = ran.json["verify"]["results"][0]["variables"]
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize(
    ("body", "status"),
    [('minimize = "a"\nsubject_to = ["a >= 2", "a <= 1"]', "infeasible"), ('minimize = "a"', "unbounded")],
)
def test_no_hardware_without_an_optimum(body, status, cli):
    Path("p.toml").write_text(body + "\n[variables]\na = {}")
    ran = cli("run", "p.toml", "-o", "out", "--json")
    assert (ran.status, ran.json["solve"]["results"][0]["status"]) == (1, status)
    assert status in cli("build", "p.toml", "-o", "out").err
    assert os.listdir() == ["p.toml"]


def test_a_nonconvex_objective_is_reported(cli):
    Path("p.toml").write_text('minimize = "x[0] * x[1] - x[0]**2 + x[1]"\n' + VARIABLE)
    result = cli("solve", "p.toml", "--json").json["results"][0]
    assert (result["status"], result["local"], "nonconvex" in result["note"]) == ("converged", True, True)


@pytest.mark.slow
def test_run_gives_the_fixed_keys_and_a_failure_leaves_the_folder_whole(cli):
    np.savez("cases.npz", state=np.eye(6)[:3] / 2, other=[1])
    ran = cli("run", "mpc-masses", "-o", "my out", "--inputs", "cases.npz", "--waves", "--json")
    assert ran.status == 0
    found = ran.json
    assert set(found) == {"solve", "build", "verify", "synth", "report"}
    assert {"verilog", "top", "word", "multipliers", "cycles_per_step"} <= set(found["build"])
    assert (found["verify"]["passed"], found["verify"]["mismatches"]) == (True, 0)
    for solved, simulated in zip(found["solve"]["results"], found["verify"]["results"], strict=True):
        assert {"status", "steps", "objective", "violation", "variables"} <= set(solved)
        cycles = found["build"]["overhead_cycles"] + solved["steps"] * found["build"]["cycles_per_step"]
        by_reference = {key: pytest.approx(solved[key], abs=1e-12) for key in ("objective", "violation", "error")}
        assert simulated == solved | by_reference | {"cycles": cycles}
    assert all(
        Path(path).stat().st_size for path in (found["report"], found["build"]["verilog"], found["verify"]["waves"])
    )
    before = snapshot("my out")
    assert cli("build", "mpc-masses", "-o", "my out", "--option", "gian=2").status == 2
    assert snapshot("my out") == before
    hurried = ("--network", "splitting", "--step-limit", 2)
    assert cli("run", "mpc-masses", "-o", "my out", *hurried, "--simulator", "icarus").status == 1
    assert before.items() < snapshot("my out").items()


def test_the_example_controller_has_active_constraints(cli):
    u = np.abs(cli("solve", "mpc-masses", "--json").json["results"][0]["variables"]["u"])
    assert 3 <= (u > 0.4995).sum() < len(u)


def test_trajectory_and_set(cli):
    ran = cli(
        "solve",
        "fractional-interior",
        "--set",
        "a=1.5",
        "--model",
        "float",
        "--trajectory",
        "t.csv",
        "--json",
    )
    header, *rows = csv.reader(Path("t.csv").read_text().splitlines())
    result = ran.json["results"][0]
    assert (header, len(rows)) == (["step", "t", "x1", "x2"], result["steps"] + 1)
    assert list(map(float, rows[-1][2:])) == list(result["variables"].values())
    assert result["variables"]["x1"] / result["variables"]["x2"] == pytest.approx(1.5, rel=1e-2)


def test_hostile_names_stay_text(cli):
    Path("p.toml").write_text(
        'name = "wire"\nminimize = "(α - `*/ $p`)**2 + (`x[1] <b>` - 1)**2 + wire**2 + `=cmd`**2"\n'
        '[variables]\n"α" = {}\n"x[1] <b>" = {}\nwire = {min = 1}\n"=cmd" = {}'
        '\n[parameters]\n"*/ $p" = {min = 0, max = 1}',
        encoding="utf-8",
    )
    assert cli("run", "p.toml", "-o", "out", "--bus", "axi-lite").status == 0
    assert "<b>" not in Path("out/report.html").read_text(encoding="utf-8")
    description = Path("out/README.md").read_text(encoding="utf-8")
    assert "<b>" not in re.sub(r"\n\n(    .*\n)+", "", description)  # Markdown shows an indented block as text.
    assert subprocess.run(["cc", "-Wall", "-Werror", "-fsyntax-only", "-x", "c", "out/wire_core.h"]).returncode == 0
    cli("solve", "p.toml", "--trajectory", "t.csv")
    assert Path("t.csv").read_text(encoding="utf-8").startswith("step,t,α,x[1] <b>,wire,'=cmd\n")


@pytest.mark.slow
def test_the_same_input_gives_the_same_bytes(tmp_path):
    command = [sys.executable, "-m", "optigate", "build", "portfolio-five-assets", "-o", tmp_path / "a"]
    assert subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": "5"}, capture_output=True).returncode == 0
    design("portfolio-five-assets").build(tmp_path / "b")
    for name in ("portfolio_five_assets.v", "design.json"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_examples_list_and_print(cli):
    assert list(cli("examples", "--json").json["examples"]) == EXAMPLES
    Path("mine.toml").write_text(cli("examples", "linear-fractional-box").out)
    assert cli("solve", "mine.toml").status == 0


@pytest.mark.slow
def test_the_wheel_holds_every_module_and_template_and_runs_elsewhere(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info"))
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", "site", "./source"]
    assert subprocess.run(install, cwd=tmp_path).returncode == 0
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"optigate", "bin"}
    installed = tmp_path / "site/optigate"
    for layer in ("reference", "fixedpoint", "hdl", "tb"):
        sources = [path for path in (ROOT / layer).rglob("*") if path.is_file() and "__pycache__" not in path.parts]
        assert [path for path in sources if not (installed / path.relative_to(ROOT)).is_file()] == []
    assert sorted(path.stem for path in installed.glob("examples/*.toml")) == sorted(EXAMPLES)
    code = "import optigate.cli as c, sys; assert 'site' in c.__file__; "
    code += "sys.exit(c.main(['run', 'mpc-masses', '-o', 'out']))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        ).returncode
        == 0
    )
