import csv
import re
from pathlib import Path

import numpy as np
import pytest

from optigate import Design, Loop, OptigateError, Parameter, Problem, Variable, load, mpc, study
from optigate.problem.closed_loop import close_loop
from optigate.product.loop.limit_cycle import limit_cycle
from optigate.product.loop.limited_signals import limited_signals
from optigate.readers.examples import examples
from optigate.reference.oracle.oracle import DesignOracle
from optigate.support.runs import Runs
from support import DATA, design, needs_shared, problem

# u* = clip(-x/2, ±1), so x falls by 1 a sample down to 2, and then halves.
INTEGRATOR = """
minimize = "(x + u)**2 + u**2"
[variables]
u = { min = -1, max = 1 }
[parameters]
x = { value = 5, min = -8, max = 8 }
[loop]
samples = 6
next = { x = "x + u" }
"""
CART = {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "horizon": 4, "state": [1.0, 0.0], "R": 0.01, "samples": 40}


def exact_course(stated):
    return close_loop(stated.plant, stated.plant.start, DesignOracle(stated).run)


def with_next(text, **more):
    declared = {"x": Parameter(value=[1, 2]), "gain": Parameter(value=3)}
    unknowns = {"U": Variable(size=[3, 2])}
    cost = "sum((U - gain * x)**2)"
    return Problem(minimize=cost, variables=unknowns, parameters=declared, loop=Loop(next=text, samples=4), **more)


def test_the_next_values_follow_from_the_same_sample_and_its_number():
    course = exact_course(with_next({"x": "U[0] + k", "gain": "x[0]"}, outputs=["U[0]"]))
    assert course.states == pytest.approx(np.array([[1, 2, 3], [3, 6, 1], [4, 7, 3], [14, 23, 4]]))


def test_a_loop_may_start_elsewhere_than_the_default_case(tmp_path):
    stated = problem(INTEGRATOR + "start = { x = -2 }", tmp_path)
    assert exact_course(stated).states[:3, 0] == pytest.approx([-2, -1, -0.5]) and stated.inputs["x"].value == 5
    with pytest.raises(OptigateError, match="loop: start: x: expected a single value"):
        problem(INTEGRATOR + "start = { x = [1, 2] }", tmp_path)


def test_a_declared_k_is_not_the_sample_number():
    assert exact_course(with_next({"gain": "k"}, constants={"k": 7})).states.ravel().tolist() == [3, 7, 7, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ({"y": "x"}, "loop: next: unknown parameter 'y'"),
        ({"x": "U[1]"}, "loop: next.x: .* add it to 'outputs'"),
        ({"gain": "x"}, "has a single value, but its next value has 2 entries"),
        ({"x": "x + w"}, "unknown name 'w'"),
        ({"x": 3}, "loop: next.x"),
        ("x", "expected a table"),
    ],
)
def test_a_wrong_loop_is_refused_when_read(text, message):
    with pytest.raises(OptigateError, match=message):
        with_next(text, outputs=["U[0]"])


def test_simulate_reports_the_loop_beside_the_exact_one(cli):
    Path("p.toml").write_text(INTEGRATOR)
    for model, bound in (("fixed", 1e-3), ("float", 1e-9)):
        ran = cli("simulate", "p.toml", "-o", "out", "--model", model, "--network", "active-set", "--json")
        assert (ran.status, ran.json["samples"], ran.json["unsolved"]) == (0, 6, 0)
        rows = list(csv.DictReader(Path("out/loop.csv").read_text().splitlines()))
        errors = np.abs(np.array([float(row["x"]) for row in rows]) - [5, 4, 3, 2, 1, 0.5])
        assert ran.json["deviation"] == pytest.approx(errors.max(), abs=1e-12) and errors.max() < bound
        assert ("The cycles that" if model == "fixed" else "The steps that") in Path(ran.json["report"]).read_text()
    started = cli("simulate", "p.toml", "-o", "out", "--network", "active-set", "--set", "x=100", "--samples", 2)
    assert started.status == 1 and "0 of 2 samples" in started.out and "leaves its declared range" in started.out


def test_simulate_refuses_before_any_work(cli):
    Path("p.toml").write_text(INTEGRATOR)
    Path("loop.csv").write_text("mine")
    for arguments, message in [
        (["fractional-interior", "-o", "out"], "add a [loop]"),
        (["p.toml", "-o", "."], "loop.csv: in the way"),
        (["p.toml", "-o", "out", "--samples", 0], "samples must be"),
    ]:
        ran = cli("simulate", *arguments)
        assert ran.status == 2 and message in ran.err and ran.err.count("\n") == 1
    assert not Path("out").exists()


def test_an_infeasible_sample_keeps_the_answer_before(tmp_path):
    stated = problem('subject_to = ["u >= 2 - x"]' + INTEGRATOR.replace('"x + u"', '"x - 2"'), tmp_path)
    loop = Design(stated, network="active-set").simulate(samples=4)
    assert [result.status for result in loop.results] == ["converged"] * 3 + ["infeasible"]
    assert loop.course.given.ravel() == pytest.approx([-1, -1, 1, 1], abs=1e-3) and loop.unsolved == 1


def test_a_plant_that_runs_away_ends_the_loop(tmp_path):
    stated = problem(INTEGRATOR.replace('"x + u"', '"1000 * x + u"'), tmp_path)
    loop = Design(stated, network="active-set").simulate(tmp_path / "out", samples=50)
    assert loop.to_json()["deviation"] is None and loop.unsolved == 49 and "Runaway" in loop.report.read_text()


def test_the_tuner_sees_where_the_loop_goes(tmp_path):
    stated = problem(
        INTEGRATOR.replace("value = 5, min = -8, max = 8", "value = 1").replace('x + u"', 'x + 20"'), tmp_path
    )
    assert DesignOracle(stated).design_cases["x"].max() == pytest.approx(101)
    compiled = Design(stated, network="active-set")
    assert compiled.simulate().unsolved == 0 and len(compiled.solve()) == 1


def test_warm_starts_save_steps():
    flow = design("mpc-masses", network="splitting")
    slow = {"samples": 12, "model": "float"}
    cold, warm = flow.simulate(**slow), flow.simulate(**slow, warm=True)
    replayed = flow.solve(warm.parameters, model="float", warm=True)
    assert [r.steps for r in warm.results] == [r.steps for r in replayed] != [r.steps for r in cold.results]


def test_limits_are_found_in_the_first_stage_whether_hard_or_soft():
    for soft in ({}, {"y": 100}):
        stated = mpc(**CART, u_min=-2, u_max=2, du_max=1, C=[0, 1], y_min=-0.2, soft=soft)
        course = exact_course(stated)
        inputs, rate, speed = limited_signals(stated, course)
        assert inputs.names == ["U[0,0]"] and (inputs.values == course.given).all() and inputs.upper[0] == 2
        assert rate.values == pytest.approx(course.given - course.cases["previous"]) and rate.upper[0] == 1
        assert speed.values[:-1, 0] == pytest.approx(course.cases["state"][1:, 1])
        assert speed.values.min() == pytest.approx(-0.2) and speed.lower[0] == -0.2


@pytest.mark.parametrize(("rounding", "cycles"), [(np.round, True), (np.array, False)])
def test_a_limit_cycle_is_told_from_a_decay(rounding, cycles):
    """The classic one: x⁺ = -0.9 x, rounded to whole numbers, ends by swinging between -4 and 4."""
    stated = with_next({"x": "U[0]"}).replace(minimize="sum((U + 0.9 * x)**2)")
    stated = stated.replace(loop=Loop(next={"x": "U[0]"}), parameters={"x": Parameter(value=[10, 0])})

    def solver(case):
        return Runs(np.tile(rounding(-0.9 * case["x"]), 3), np.zeros(1, dtype=int), np.zeros(1, dtype=int))

    found = limit_cycle(close_loop(stated.plant, stated.plant.start, solver), exact_course(stated))
    assert (found and (found.entry, found.amplitude, found.period)) == ((0, 4, 2) if cycles else None)


def test_mpc_masses_keeps_the_answer_of_its_condensed_form():
    (result,) = design("mpc-masses", network="splitting").solve()
    released = [0.2483, -0.5, 0.5, -0.5, 0.5, -0.0981, 0.4324, 0.5, -0.2474, 0.4692]
    assert list(result.variables) == ["u"] and result.variables["u"] == pytest.approx(released, abs=1e-3)


def test_each_bundled_loop_is_feasible_and_stays_in_its_ranges():
    looped = [load(name) for name, path in examples().items() if "[loop]" in path.read_text(encoding="utf-8")]
    assert "mpc-masses" in [stated.name for stated in looped]
    for stated in looped:
        course = exact_course(stated)
        left = [name for name, declared in stated.inputs.items() if course.outside(name, declared).any()]
        assert (stated.name, left, course.runs.status.any()) == (stated.name, [], False)


@pytest.mark.slow
def test_projection_takes_a_plant_stated_stage_by_stage():
    assert design("mpc-masses", network="projection").solve()[0].status == "converged"


@pytest.mark.slow
def test_the_plant_follows_the_verilog_as_it_stands(cli):
    Path("p.toml").write_text(INTEGRATOR)
    assert cli("build", "p.toml", "-o", "core", "--network", "splitting", "--bus", "axi-stream").status == 0
    flags = ["-o", "core", "--simulator", "icarus", "--warm", "--json"]
    emulated = cli("simulate", "core", *flags).json
    simulated = cli("simulate", "core", "--model", "rtl", *flags).json
    assert simulated == emulated | {"model": "rtl", "mismatches": 0, "differences": []}
    assert cli("build", "p.toml", "-o", "core", "--network", "splitting").status == 0
    verilog = Path("core/p.v")
    text, edits = re.subn(r"assign out_u = .*?;", "assign out_u = 0;", verilog.read_text(), flags=re.DOTALL)
    verilog.write_text(text)
    stuck = cli("simulate", "core", "--model", "rtl", *flags)
    assert edits == 1 and stuck.status == 1 and stuck.json["mismatches"] and stuck.json["deviation"] == 4.5


@pytest.mark.slow
@needs_shared
def test_the_aircraft_flies_alike_on_the_verilog_and_the_emulator():
    data = np.load(DATA / "mpc/aircraft.npz")
    aircraft = mpc(
        *(data["A"], data["B"]),
        **{key: data[key] for key in "CQRT"},
        **{f"{kind}_{end}": data[kind + end] for kind in "uy" for end in ("min", "max")},
        state=Parameter(value=np.zeros(4), samples=data["state"]),
        target=Parameter(value=data["target"].max(), samples=data["target"]),
        horizon=10,
        samples=60,
    )
    core = Design(aircraft)
    moves = np.array([result.variables["U[0]"] for result in core.solve()])
    expected = data["x_star"][:, :2]
    assert (np.abs(moves - expected).max(axis=1) <= 1e-3 * np.maximum(np.abs(expected).max(axis=1), 1)).all()
    emulated, simulated = core.simulate(), core.simulate(model="rtl")
    assert simulated.unsolved == 0 and simulated.differences == []
    assert (simulated.parameters["state"] == emulated.parameters["state"]).all()
    assert [r.cycles for r in simulated.results] == [r.cycles for r in emulated.results]
    assert Design(aircraft, network=core.network, word=core.word - 8).simulate().deviation > 10 * emulated.deviation > 0


def test_a_study_shows_the_deviation_and_the_limit_cycles_of_short_words(tmp_path):
    """An unstable plant cannot rest inside a rounding step."""
    pendulum = mpc([[0, 1], [9, 0]], [0, 1], zoh=0.1, horizon=2, state=[0.2, 0], terminal="riccati", u_min=-2, u_max=2)
    found = study(pendulum, tmp_path, words=[8, 24], roundings=["nearest"], networks=["splitting"], search=False)
    coarse, fine = found.points
    assert coarse["loop_deviation"] > 100 * fine["loop_deviation"] > 0
    assert coarse["loop_amplitude"] > 0 and coarse["loop_period"] >= 2
    assert "The largest limit cycles" in found.report.read_text()
