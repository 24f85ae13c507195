import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from optigate import Design, OptigateError, Parameter, Problem, Solver, Study, Variable, study
from optigate.hdl.board.synthesis import cell_counts, lut_count
from optigate.methods.flows.study import FlowSetup
from optigate.product.output.folders import forcing
from optigate.product.study import workers
from support import BALANCING, WALKING, needs_shared

BOX = Problem(
    minimize="0.5 * x @ P @ x - q @ x",
    variables={"x": Variable(size=2, min=-1, max=1)},
    constants={"P": [[1.0, 0.3], [0.3, 0.7]]},
    parameters={"q": Parameter(size=2, min=-1.2, max=1.2)},
    solver=Solver(network="splitting"),
)


def points(problem, **sweep):
    return study(problem, search=False, **{"roundings": ["nearest"], **sweep}).points


@pytest.mark.slow
def test_the_command_its_files_and_its_recommendation(cli):
    masses = ("mpc-masses", "--network", "splitting")
    ran = cli("study", *masses, "-o", "s", "--words", "8:20:4", "--draws", 20, "--json")
    assert ran.status == 0
    found, best = ran.json, ran.json["recommended"]
    assert len(found["points"]) == 16
    assert best in found["points"]
    assert best["error"] <= 1e-3 < found["points"][0]["error"]
    assert found["budget"][0]["node"] in ("r", "w_next.weights", "origin.weights", "state")
    assert found["searched"]["luts"] < best["luts"]
    assert found["searched"]["held_out"] > 200
    assert [row["word"] for row in csv.DictReader(Path("s/study.csv").read_text().splitlines())] == [
        str(p["word"]) for p in found["points"]
    ]
    assert Study.load("s")["error"].tolist() == [point["error"] for point in found["points"]]
    for flags in (["--formats", "s/formats.json"], ["--word", best["word"], "--rounding", best["rounding"]]):
        assert cli("build", *masses, "-o", "core", *flags).status == 0
        assert cli("verify", "core").status == 0


def test_the_command_writes_what_it_prints(cli):
    sweep = ("--words", "8:16:8", "--rounding", "even,floor", "--no-search")
    ran = cli("study", "linear-fractional-box", "-o", "s", *sweep, "--json")
    assert ran.status == 0
    rows = list(csv.DictReader(Path("s/study.csv").read_text().splitlines()))
    assert [(row["word"], row["rounding"]) for row in rows] == [(w, r) for w in ("8", "16") for r in ("even", "floor")]
    assert Study.load("s").points == ran.json["points"]
    assert cli("solve", "linear-fractional-box", "--formats", "s/formats.json").status == 0


@pytest.mark.slow
def test_searched_formats_outlive_an_edit_of_the_problem(tmp_path, caplog):
    study(BOX, tmp_path, words=[14], roundings=["nearest"], draws=8)
    stored = json.loads((path := tmp_path / "formats.json").read_text())
    path.write_text(json.dumps(stored | {"formats": {"w": 5}}))
    assert Design(BOX, formats=path).formats["w"].width == 5
    edited = Design(BOX.replace(subject_to=["sum(x) <= 1"]), formats=path)
    assert edited.solve()[0].status == "converged"
    assert "for another step" in caplog.text
    path.write_text(json.dumps(stored | {"formats": {"typo": 9}}))
    with pytest.raises(OptigateError, match="unknown node 'typo'"):
        Design(BOX, formats=path).solve()


def test_a_pinned_format_is_kept():
    assert str(Design(BOX, formats={"r": "SQ(6, 17)"}).formats["r"]) == "SQ(6, 17)"


def test_diagnosis_dead_band():
    (point,) = points(BOX, networks=["projection"], steps=[2**-6], words=[10], guards=[0])
    assert point["diagnosis"] == "stalled"
    assert points(BOX, networks=["projection"], steps=[2**-6], words=[16], guards=[10])[0]["diagnosis"] == "converged"


def test_diagnosis_limit_cycle():
    short = points("mpc-masses", networks=["splitting"], words=[8, 9, 10], guards=[0])
    cycles = [point for point in short if point["diagnosis"] == "limit cycle"]
    assert cycles
    assert all(point["period"] > 1 and point["amplitude"] > 0 for point in cycles)


def test_diagnosis_chatter():
    (point,) = points("gaussian-on-a-line", networks=["sign"], steps=[1 / 32], words=[20])
    assert point["diagnosis"] == "chatter"
    assert 0.3 / 32 < point["amplitude"] < 2 / 32


def test_diagnosis_overflow_names_the_node():
    (point,) = points(BOX, words=[16], inputs={"q": [50, 0]})
    assert (point["diagnosis"], point["node"]) == ("overflow", "q")


def test_diagnosis_diverged():
    (point,) = points(BOX, networks=["projection"], steps=[6.0], words=[16], inputs={"q": [0.3, 0.1]})
    assert point["diagnosis"] == "diverged"
    assert points("time-varying-four-variables", formulas=["central"], words=[24])[0]["diagnosis"] == "diverged"


@pytest.mark.parametrize(
    ("problem", "network"),
    [
        (BOX, "projection"),
        (BOX, "splitting"),
        pytest.param("mpc-masses", "splitting", marks=pytest.mark.slow),
        *(pytest.param(p, "splitting", marks=[needs_shared, pytest.mark.slow]) for p in (WALKING, BALANCING)),
    ],
    ids=["box-projection", "box-splitting", "masses", "walking", "balancing"],
)
def test_no_observed_error_exceeds_a_proven_bound(problem, network):
    found = study(problem, networks=[network], words=[10, 14, 19, 26], guards=[0, 6], draws=20, search=False)
    proven = ~np.isnan(found["round_off_bound"])
    assert proven.sum() >= 16
    assert (found["round_off"][proven] <= found["round_off_bound"][proven]).all()
    assert found.proof["observed_state_range"] <= found.proof["state_range"]


def test_where_there_is_no_proof_it_says_so():
    proof = study("nonlinear-fractional-box", words=[14], search=False).proof
    assert (proof["proven"], proof["reason"]) == (False, "the step is not affine")


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    whole = study(BOX, words=[10, 12, 14], search=False).points

    def interrupt(futures):
        yield next(iter(futures))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "as_completed", interrupt)
        study(BOX, tmp_path, words=[10, 12, 14], search=False)
    with (tmp_path / workers.JOURNAL).open("a") as journal:
        journal.write('\n{"version": 1, "ke')
    assert study(BOX, tmp_path, words=[10, 12, 14], search=False).points == whole
    assert (tmp_path / workers.JOURNAL).read_text().count('"point"') == 12
    monkeypatch.delattr(FlowSetup, "measure")
    assert study(BOX, tmp_path, words=[10, 12, 14], search=False).points == whole


@pytest.mark.parametrize("name", ["points.jsonl", "study.csv", "formats.json"])
def test_a_file_of_the_user_is_refused_before_any_work_and_kept_by_force(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(OptigateError, match="Optigate did not write it"):
        study(BOX, tmp_path, words=[14], roundings=["nearest"], search=False)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}
    if name == workers.JOURNAL:
        with forcing():
            study(BOX, tmp_path, words=[14], roundings=["nearest"], search=False)
        assert (tmp_path / f"{name}.bak").read_text() == "mine"
        assert (tmp_path / name).read_text().count('"point"') == 1


@pytest.mark.slow
def test_a_cluster_gives_identical_results():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster:
        remote = points(BOX, words=[10, 16], draws=5, scheduler=cluster.scheduler_address)
    assert remote == points(BOX, words=[10, 16], draws=5)


@pytest.mark.large
@pytest.mark.parametrize("name", ["linear-fractional-box", "nonlinear-fractional-box", "penalty-linear-program"])
def test_searched_formats_synthesise_smaller_than_the_best_uniform_word(name, tmp_path):
    best = study(name, tmp_path, words=range(10, 22)).recommended
    uniform = Design(name, **{key: best[key] for key in ("word", "guard", "rounding")}).build(tmp_path / "uniform")
    searched = Design(name, formats=tmp_path / "formats.json").build(tmp_path / "searched")
    assert searched.verify().passed
    before, after = (cell_counts(built.verilog.read_text(), built.top) for built in (uniform, searched))
    assert lut_count(after) <= 0.8 * lut_count(before) or after.get("MULT18X18D", 0) < before["MULT18X18D"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_pages_render_in_a_browser(tmp_path):
    study("mpc-masses", tmp_path, words=[10, 16], search=False)
    Design("planar-arm").report(tmp_path / "report.html")
    probe = """<script>onload = () => document.title = JSON.stringify([
        [...document.querySelectorAll('figure svg')].filter(s => s.getBoundingClientRect().height > 80).length,
        performance.getEntriesByType('resource').length,
        document.documentElement.scrollWidth <= innerWidth])</script>"""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    for name in ("study.html", "report.html"):
        plots = (tmp_path / name).read_text(encoding="utf-8").count("<figure>")
        assert plots >= 7
        (page := tmp_path / f"probed-{name}").write_text(
            (tmp_path / name).read_text(encoding="utf-8") + probe, encoding="utf-8"
        )
        command = [
            "chromium",
            *flags.split(),
            *["--no-sandbox"] * (os.getuid() == 0),
            f"--user-data-dir={tmp_path / name}.profile",
        ]
        shown = subprocess.run(
            [*command, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
        ).stdout
        assert re.search("<title>(.*?)</title>", shown)[1] == f"[{plots},0,true]"


@pytest.mark.slow
@needs_shared
def test_no_node_of_the_error_budget_outweighs_the_whole():
    found = study(WALKING, networks=["splitting"], words=[19], roundings=["nearest"], search=False)
    assert {part["node"] for part in found.budget[:2]} == {"r", "w_next.weights"}
    assert found.budget[0]["error"] < 2 * found.recommended["trajectory_error"]
