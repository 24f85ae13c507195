"""`mpc` from measurements to moves, against python-control and CVXPY."""

import csv

import control
import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, signal

from optigate import Design, Loop, OptigateError, Parameter, mpc
from optigate.problem.closed_loop import close_loop
from optigate.problem.sampling import given_cases
from optigate.product.output.design_file import problem_from_json, problem_to_json
from optigate.reference.oracle.oracle import DesignOracle
from support import problem as from_text

A, B, C = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0], [0.2]]), np.array([[1.0, 0]])
MEASURED = Parameter(value=[0], min=-3, max=3)
WHOLE = {
    **{"C": C, "horizon": 15, "blocks": [1, 2, 4, 8], "Q": Parameter(value=1, min=0.1, max=10), "S": 0.5},
    **{"u_min": -2, "u_max": 2, "du_min": -0.3, "du_max": 0.3, "measured": MEASURED, "disturbance": "input"},
    **{"target": Parameter(value=[1], min=-1.5, max=1.5), "preview": True},
    **{"plant": (A, 1.4 * B), "scenario": {"load": {60: -0.4}}, "samples": 200},
}


def exact_loop(problem):
    controller = problem.supervision.around(DesignOracle(problem).run)
    return close_loop(problem.plant, problem.plant.start, controller)


def curves(problem):
    loop = exact_loop(problem)
    return problem.plant.curves(loop.cases, loop.given)


def first_move(problem, **inputs):
    return DesignOracle(problem).run(given_cases(problem.inputs, inputs)).x[0]


@pytest.mark.parametrize("given_gain", [False, True])
def test_without_limits_the_moves_are_those_of_an_lqg_controller(given_gain):
    process, sensor = np.array([[0.02, 0.01], [0.01, 0.3]]), 0.05
    regulator = control.dlqr(A, B, np.diag([3.0, 1.0]), 0.2)[0]
    gain = np.linalg.solve(A, control.dlqe(A, np.eye(2), C, process, sensor)[0])  # dlqe's is A times the correction.
    tuning = {"filter_gain": gain} if given_gain else {"process_covariance": process, "measurement_covariance": sensor}
    weights = {"Q": [3, 1], "R": 0.2, "terminal": "riccati"}
    loop = exact_loop(mpc(A, B, C=C, horizon=4, measured=[1.0], noise=0.1, samples=30, **weights, **tuning))
    estimate = np.zeros(2)
    for y, move in zip(loop.cases["measured"], loop.given, strict=True):
        estimate = estimate + gain @ (y - C @ estimate)
        assert move == pytest.approx(-regulator @ estimate, abs=1e-8)
        estimate = A @ estimate + B @ move


def test_with_limits_a_preview_and_blocks_the_moves_are_those_of_cvxpy():
    tuning = {"process_covariance": 0.01, "disturbance_covariance": 0.1, "measurement_covariance": 0.2}
    scenario = {"load": {20: -0.4}, "target": {18: -1.5}, "Q": {5: 8}}
    loop = exact_loop(
        mpc(A, B, **WHOLE | tuning | {"scenario": scenario, "samples": 30, "y_min": -0.4, "soft": {"y": 50}, "R": 0.01})
    )
    a, b, c = np.block([[A, B], [0, 0, 1]]), np.array([0, 0.2, 0]), np.array([1.0, 0, 0])
    spread = linalg.solve_discrete_are(a.T, c[:, None], np.diag([0.01, 0.01, 0.1]), 0.2)
    gain = spread @ c / (c @ spread @ c + 0.2)
    state, estimate, before = np.zeros(2), np.zeros(3), 0.0
    for sample, move in enumerate(loop.given[:, 0]):
        estimate = estimate + gain * (state[0] - c @ estimate)
        moves = cp.Variable(4)
        changes = cp.diff(cp.hstack([before, moves]))
        x, cost, limits = estimate, 0.5 * cp.sum_squares(changes), [cp.abs(moves) <= 2, cp.abs(changes) <= 0.3]
        for stage, block in enumerate(np.repeat(range(4), [1, 2, 4, 8])):
            wanted = 1 if sample + stage + 1 < 18 else -1.5
            x = a @ x + b * moves[block]
            cost += (1 if sample < 5 else 8) * cp.sum_squares(x[:2] - wanted)
            cost += 0.01 * (moves[block] + estimate[2] - wanted) ** 2
            cost += 50 * (cp.pos(-0.4 - x[0]) + cp.pos(-0.4 - x[0]) ** 2)
        if sample % 4 == 0:
            cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
            assert move == pytest.approx(moves.value[0], abs=1e-5)
        state = A @ state + 1.4 * B[:, 0] * (move - 0.4 * (sample >= 20))
        estimate, before = a @ estimate + b * move, move
    assert np.abs(np.diff(loop.given[:, 0])).max() == pytest.approx(0.3)


TWO_BY_TWO = control.tf([[[2], [1]], [[0.5], [1.5]]], [[[4, 1], [6, 1]], [[5, 1], [3, 1]]])
PLANTS = {
    "two lags": (control.ss(A, B, C, 0, 1), None, "input"),
    "two lags, at the output": (control.ss(A, B, C, 0, 1), None, "output"),
    "own matrices": (control.ss(A, B, C, 0, 1), None, ([0.1, 0], 0.5)),
    "integrator": (control.tf([4], [1, 2, 0]), 0.1, "input"),
    "double integrator": (control.tf([1], [1, 0, 0]), 0.2, "input"),
    "unstable": (control.tf([2], [1, -0.5]), 0.1, "input"),
    "resonant": (control.tf([9], [1, 0.6, 9]), 0.1, "input"),
    "wrong way first": (control.tf([-1, 1], [4, 4, 1]), 0.5, "input"),
    "direct feed": (control.tf([0.3, 1], [2, 1]), 0.3, "input"),
    "two by two": (TWO_BY_TWO, 1.0, "output"),
    "SI units": (control.tf([2.4e9], [1, 2e3, 1e9]), 1e-5, "input"),
    "SI states": (control.ss(control.tf([2.4e9], [1, 2e3, 1e9])), 1e-5, "input"),
}


@pytest.mark.parametrize("mismatch", [0.6, 1.4])
@pytest.mark.parametrize("name", PLANTS)
def test_a_wrong_gain_and_a_load_leave_no_offset(name, mismatch):
    system, zoh, disturbance = PLANTS[name]
    outputs = system.noutputs
    arguments = {"measured": Parameter(size=outputs, min=-3, max=3), "target": [1.0] * outputs, "R": 0.1, "S": 0.1}
    arguments["Q"] = [1] * outputs
    arguments |= {"plant": system * mismatch, "scenario": {"load": {40: 0.3}}, "u_min": -3, "u_max": 3}
    found = curves(mpc(system, zoh=zoh, horizon=15, disturbance=disturbance, samples=250, **arguments))["y[0]"]
    assert found["output"][-10:] == pytest.approx(1, abs=1e-3) and found["estimate"][-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("wanted", [{"target": [1.0, 0.0]}, {"target": 1.0, "T": [1, 0]}])
def test_more_measurements_than_inputs_settle_on_a_target_that_can_be_held(wanted):
    cart = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
    rig = {"plant": (cart[0], 1.4 * cart[1]), "scenario": {"load": {20: 0.3}}, "samples": 200}
    problem = mpc(*cart, horizon=15, R=0.1, measured=[0, 0], disturbance="input", **wanted, **rig)
    assert exact_loop(problem).cases["measured"][-1] == pytest.approx([1, 0], abs=1e-4)


def test_the_estimate_keeps_its_range_for_any_measurements():
    problem = mpc(A, B, **WHOLE)
    random = np.random.default_rng(0)
    cases = given_cases(problem.inputs, {"measured": np.zeros((500, 1))})
    signs, fullest = np.ones((2, 500, 1)), 0.0
    for _ in range(200):
        signs *= np.where(random.uniform(size=signs.shape) < 0.15, -1, 1)
        cases = {**cases, "measured": 3 * signs[0]}
        cases |= problem.supervision.advance(cases, 2 * signs[1])
        fullest = max(
            fullest,
            *(
                (np.abs(cases[name]) / problem.inputs[name].high).max()
                for name in problem.supervision.kept
                if name != "previous"
            ),
        )
    assert 0.7 < fullest <= 1


@pytest.mark.parametrize("preview", [False, "measured_disturbance"])
def test_a_measured_disturbance_is_met_as_soon_as_it_is_known(preview):
    known = {"measured_disturbance": 0, "E": [0.05, 0], "scenario": {"measured_disturbance": {20: 1}}}
    loop = exact_loop(mpc(A, B, C=C, horizon=6, state=[0, 0], target=0, Q=[5], R=0.01, preview=preview, **known))
    assert np.flatnonzero(np.abs(loop.given) > 1e-9)[0] == (15 if preview else 20)
    assert loop.cases["state"][-1] == pytest.approx([0, -0.5], abs=1e-5)


def test_a_preview_slides_and_starts_with_the_steps_in_sight():
    problem = mpc(A, B, C=C, horizon=3, state=[0, 0], target=0, preview=True, scenario={"target": {2: 1, 5: -1}})
    assert exact_loop(problem).cases["target"][:4].tolist() == [[0, 1, 1], [1, 1, 1], [1, 1, -1], [1, -1, -1]]
    problem = mpc(A, B, C=C, horizon=3, state=[0, 0], target=[[1], [2], [3]], preview=True)
    assert exact_loop(problem).cases["target"][:3].tolist() == [[1, 2, 3], [2, 3, 3], [3, 3, 3]]


def test_a_control_horizon_holds_its_last_move():
    common = {"horizon": 6, "state": [1, -2], "S": 1, "u_max": 0.02, "soft": {"u": 0.1}}
    held = mpc(A, B, subject_to="U[3:] == U[2]", **common)
    assert first_move(mpc(A, B, control_horizon=3, **common)) == pytest.approx(first_move(held))


@pytest.mark.parametrize(
    "values",
    [
        {"Q": 3.0, "R": 0.1, "S": [0.4], "terminal": [2.0, 5.0]},
        {"Q": [[2.0, 0.5], [0.5, 1.0]]},
        {"Q": [4.0], "terminal": [9.0]},
        {"u_min": -0.1, "u_max": [0.3]},
        {"du_max": 0.05, "y_max": 0.9},
        {"A": [[0.7, 0.2], [0.1, 0.8]], "B": [0.1, 0.3]},
        {"offset": [0.01, -0.02]},
    ],
    ids=lambda values: "-".join(values),
)
def test_an_input_of_the_core_acts_as_the_constant_of_its_value(values):
    common = {"A": A, "B": B, "C": C, "horizon": 5, "state": [0.7, 0.5], "target": 2.0}
    declared = {name: Parameter(value=0.9 * np.array(value)) for name, value in values.items()}
    assert first_move(mpc(**common | declared), **values) == pytest.approx(first_move(mpc(**common | values)), abs=1e-5)


def test_a_model_that_follows_a_speed_tracks_without_an_offset():
    names = {"constants": {"A": A, "turn": [[0, 0.01], [-0.01, 0]]}, "parameters": {"w": Parameter(min=-2, max=4)}}
    rig = {"plant": ("A + w * turn", 0.7 * B), "scenario": {"w": {10: 3}}, "samples": 120}
    problem = mpc("A + w * turn", B, C=C, horizon=4, measured=MEASURED, disturbance="input", target=1, **names, **rig)
    assert exact_loop(problem).cases["measured"][-1] == pytest.approx([1], abs=1e-3)


def test_transfer_functions_of_both_libraries_give_one_controller():
    systems = [control.tf([2], [1, 3, 2]), signal.lti([2], [1, 3, 2]), signal.ZerosPolesGain([], [-1, -2], 2)]
    common = {"horizon": 5, "measured": [0.5], "target": 1, "samples": 8}
    moves = [exact_loop(mpc(system, zoh=0.2, **common)).given for system in systems]
    moves.append(exact_loop(mpc([[0, 1], [-2, -3]], [0, 2], C=C, zoh=0.2, Q=[1], **common | {"measured": [0]})).given)
    assert moves[1] == pytest.approx(moves[0]) and moves[2] == pytest.approx(moves[0])
    discrete = mpc(systems[0].sample(0.2), **common | {"measured": [0]})
    assert exact_loop(discrete).given == pytest.approx(moves[3]) and discrete.plant.period == 0.2


def test_noise_is_seeded_and_stays_out_of_the_plant():
    def noisy(seed):
        return mpc(A, [0, 0], horizon=1, state=[0, 0], noise=[0.1, 0], seed=seed)

    start = given_cases(noisy(1).inputs, {"state": np.zeros((4000, 2))})
    many = noisy(1).plant.advance(start, np.zeros((4000, 1)), 7)
    assert many["state"].std(axis=0) == pytest.approx([0.1, 0], rel=0.05) and not many["plant_state"].any()
    first, again, other = (exact_loop(noisy(seed)).cases["state"] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any() and (first[8] == many["state"][0]).all()


FILE = """
fallback = "hold"
[mpc]
A = [[0.9, 0.1], [0, 0.8]]
B = { file = "B.csv" }
C = [1, 0]
horizon = 15
blocks = [1, 2, 4, 8]
Q = { value = 1, min = 0.1, max = 10 }
S = 0.5
u_min = -2
u_max = 2
du_min = -0.3
du_max = 0.3
measured = { value = [0], min = -3, max = 3 }
disturbance = "input"
target = { value = [1], min = -1.5, max = 1.5 }
preview = true
plant = { A = [[0.9, 0.1], [0, 0.8]], B = [0, 0.28] }
scenario = { load = { 60 = -0.4 } }
samples = 200
[solver]
tolerance = 1e-4
"""


def test_a_file_states_the_same_controller_and_a_design_stores_it(tmp_path):
    (tmp_path / "B.csv").write_text("0.0\n0.2\n")
    read = problem_from_json(problem_to_json(from_text(FILE, tmp_path)))
    assert exact_loop(read).given == pytest.approx(exact_loop(mpc(A, B, **WHOLE)).given)
    assert read.fallback == "hold" and read.solver.tolerance == 1e-4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 15", "", "mpc: give 'horizon'"),
        ("horizon = 15", "N = 15", "did you mean 'horizon'"),
        ("horizon = 15", "horizon = 14", "mpc: blocks: they add up to 15"),
        ("min = 0.1", "lower = 0.1", "mpc.Q: unknown key 'lower'"),
        ("[solver]", '[loop]\nnext = { Q = "1" }\n[solver]', "leave out 'loop'"),
        ("S = 0.5", "solver = { word = 20 }", "'solver' is given twice"),
        ("S = 0.5", 'outputs = ["U"]', "move outputs above"),
    ],
)
def test_a_mistake_in_a_file_is_named(old, new, message, tmp_path):
    (tmp_path / "B.csv").write_text("0.0\n0.2\n")
    with pytest.raises(OptigateError, match=message):
        from_text(FILE.replace(old, new), tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[0.9, 0], [0, 1.1]], "B": [1, 1]}, "not detectable: no measurement sees the mode at z = 1.1"),
        ({"A": [[1.1, 0], [0, 0.8]]}, "not stabilisable: no input moves the mode at z = 1.1"),
        ({"B": np.eye(2), "disturbance": "input"}, r"more disturbances \(2\) than measurements \(1\)"),
        ({"A": [[1, 0.1], [0, 0.8]], "disturbance": "output"}, "disturbance: it is not detectable"),
        ({"disturbance": "inputs"}, "did you mean 'input'"),
        ({"disturbance": ([1, 2, 3], 0)}, "disturbance: Bd: expected 2 rows"),
        ({"disturbance": 1}, "disturbance: expected"),
        ({"blocks": [1, 1]}, "they add up to 2 samples, and the horizon is 3"),
        ({"blocks": [3, 0]}, "blocks: expected positive"),
        ({"blocks": [3], "control_horizon": 1}, "one of blocks and control_horizon"),
        ({"control_horizon": 4}, "control_horizon must be"),
        ({"state": [0, 0]}, "give one of state"),
        ({"measured": None}, "give one of state"),
        ({"measured": None, "state": [0, 0], "disturbance": "input"}, "disturbance: it needs the filter"),
        ({"measured": [0, 0]}, "measured: value: expected 1 entry"),
        ({"filter_gain": [5, 0]}, "filter_gain: the estimate's error does not decay"),
        ({"filter_gain": [0.5, 0], "process_covariance": 1}, "one of filter_gain and process_covariance"),
        ({"process_covariance": [1, -1]}, "process_covariance: a covariance must be positive"),
        ({"disturbance": "input", "disturbance_covariance": 0}, "noise"),
        ({"disturbance_covariance": 1}, "no disturbance to estimate"),
        ({"preview": True}, "preview: there is no target or measured_disturbance"),
        ({"preview": True, "target": [[1], [2]], "T": [1, 0]}, "target: value: expected 3 rows"),
        ({"E": [1, 0]}, "go together"),
        ({"Q": Parameter(min=-1, max=2)}, "Q: a weight cannot be negative"),
        ({"A": "A + w * I", "constants": {"A": A}}, "A: unknown name 'w'"),
        ({"A": Parameter(value=A), "zoh": 0.1}, "write them in discrete time"),
        ({"parameters": {"measured": Parameter(value=1)}}, "declared twice"),
        ({"subject_to": ["U[7] <= 1"]}, r"subject_to\[0\]: U\[7\] is out of range"),
        ({"plant": A}, "plant: expected"),
        ({"plant": (A, np.eye(2))}, "plant: it has 2 inputs"),
        ({"plant": (A, B, np.eye(2))}, "plant: it has 2 outputs"),
        ({"plant": control.ss(A, B, C, 0, 0.2), "period": 0.1}, "0.2 seconds apart"),
        ({"noise": -1}, "cannot be negative"),
        ({"seed": 0.5}, "seed must be"),
        ({"scenario": {"laod": {1: 1}}}, "did you mean 'load'"),
        ({"scenario": {"load": {1.5: 1}}}, "scenario.load: a step is at a sample's number"),
        ({"scenario": {"load": {1: [1, 2]}}}, "scenario.load: 1: expected 1 entry"),
        ({"labels": {"y": ["a", "b"]}}, "labels.y"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(OptigateError, match=message):
        mpc(**{"A": A, "B": B, "C": C, "horizon": 3, "measured": MEASURED} | changes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": {"target": 1}}, "noise: target has no next value"),
        ({"period": 0}, "period must be a positive"),
        ({"plots": {"a": "state"}}, "plots: expected a table"),
        ({"plots": {"a": {"b": "X[1]"}}}, "plots.a.b: this uses a part of a variable"),
    ],
)
def test_a_mistake_in_a_loop_is_named(keys, message):
    with pytest.raises(OptigateError, match=message):
        mpc(A, B, horizon=2, state=[0, 0], target=[1, 1]).replace(loop=Loop(next={"state": "state"}, **keys))


def test_the_report_shows_each_signal_under_its_name_against_time(tmp_path):
    system = control.ss(A, B, C, 0, 0.5, inputs="heater", outputs="<b>$T$")
    arguments = {"measured": MEASURED, "disturbance": "input", "target": 1, "y_max": 2, "soft": {"y": 9}, "u_max": 3}
    Design(mpc(system, horizon=2, samples=10, **arguments), network="active-set").simulate(tmp_path, model="float")
    page = (tmp_path / "loop.html").read_text(encoding="utf-8")
    assert all(f">{text}<" in page for text in ("heater", "time (s)", "target", "output", "estimate"))
    assert "&lt;b&gt;$T$, with its limits dashed" in page and "<b>" not in page
    with (tmp_path / "loop.csv").open(encoding="utf-8") as table:
        last = list(csv.DictReader(table))[-1]
    assert float(last["<b>$T$: output"]) == pytest.approx(float(last["measured[0]"])) and last["heater: max"] == "3.0"
