"""Small inputs that each stand for a kind of fault. Their folder's README has their right results."""

import numpy as np
import pytest

import optigate
from optigate.hdl.bus import spi
from optigate.methods.choice import compiler_for
from optigate.problem.sampling import drawn_cases
from optigate.reference.oracle.oracle import DesignOracle
from support import DATA, compiler, design, needs_shared, tiered

pytestmark = needs_shared
slow = pytest.mark.slow
FAULTS = DATA / "faults"
MOST_CYCLES = {"linear-slack": 4000, "battery": 20_000, "cartpole": 650}
SCK_MHZ = 20
WITH_CASES = ["cartpole", "spare-bound", "fence", "drone", "parallel", "estimator", "linear-slack", "battery"]


@pytest.mark.parametrize("name", tiered(WITH_CASES, slow=WITH_CASES[2:]))
def test_an_ordinary_problem_pivots_and_gets_every_case_right(name):
    chosen = compiler(FAULTS / f"{name}.toml")
    data = np.load(FAULTS / f"{name}-cases.npz")
    results = chosen.solve({key: data[key] for key in chosen.problem.inputs})
    assert (chosen.network, chosen.word <= 52) == ("active-set", True)
    for index, result in enumerate(results):
        optima = {port.name: data[f"{port.variable}_star"][index] for port in chosen.problem.ports}
        infeasible = any(np.isnan(optimum).any() for optimum in optima.values())
        assert result.core_status == result.status == ("infeasible" if infeasible else "converged")
        for output, optimum in optima.items() if not infeasible else ():
            assert np.ravel(result.variables[output]) == pytest.approx(
                optimum.ravel(), abs=1e-3 * max(1, abs(optimum).max())
            )
    assert max(result.cycles for result in results) <= MOST_CYCLES.get(name, np.inf)


def test_a_row_too_small_to_resolve_is_never_wrong_in_silence(cli):
    results = cli("solve", FAULTS / "small-row.toml", "--inputs", FAULTS / "small-row.csv", "--json").json["results"]
    assert all(result["core_status"] == result["status"] != "infeasible" for result in results)


@pytest.mark.parametrize(
    ("name", "case", "optimum"),
    [
        ("wide-variable", {"a": 0.37774, "b": -1.714823e-6}, [3.7774e-7, -1.714823]),
        pytest.param("outside-range", {"a": -0.39, "c": -0.01}, [-0.39, 1], marks=slow),
        pytest.param("one-point", {"q": [2, 2], "b": 1}, [1, 0], marks=slow),
    ],
)
def test_a_core_is_right_or_says_that_it_is_not(name, case, optimum):
    (result,) = design(FAULTS / f"{name}.toml").solve(case)
    if result.core_status == "converged":
        assert result.x == pytest.approx(optimum, rel=1e-3, abs=1e-3 * (name == "one-point"))
    assert "widen" not in result.note


def test_a_limit_may_be_infinite_and_nothing_else_may(cli):
    spare = design(FAULTS / "spare-bound.toml")
    (free,) = spare.solve({"x0": [2, 0], "lo": np.full(10, -np.inf), "hi": np.full(10, np.inf)})
    assert free.status == "converged" and free.variables["X"][:, 1].min() < -1.3
    ran = cli("solve", FAULTS / "spare-bound.toml", "--set", "x0=inf,0")
    assert (ran.status, "is infinite" in ran.err) == (2, True)


def test_a_parameter_that_only_the_loop_reads_has_no_port():
    core = compiler(FAULTS / "loop-only.toml", network="active-set")
    assert len(core.interface.inputs) == len(core.problem.inputs) - 1 and core.word <= 20


@pytest.mark.parametrize("name", tiered(["rotation", "sylvester"], slow=["sylvester"]))
def test_a_tracker_takes_an_entry_that_is_zero_but_for_round_off(name):
    assert design(FAULTS / f"{name}.toml").solve()[0].status == "converged"


def test_a_path_out_of_reach_is_reported_with_its_time(cli):
    ran = cli("solve", FAULTS / "out-of-reach.toml", "--model", "float")
    assert ran.status == 1 and "t = " in ran.out + ran.err


@slow
def test_a_wide_input_verifies(tmp_path):
    assert design(FAULTS / "wide-input.toml").build(tmp_path).verify().differences == []


def test_a_turning_motor_comes_from_mpc():
    by_hand = optigate.load(FAULTS / "motor-turning.toml")
    constants = {name: by_hand.constants[name] for name in ("A0", "A1", "e", "H", "V")}
    amperes = optigate.Parameter(size=2, min=-20, max=20)
    stated = optigate.mpc(
        "A0 + w * A1",
        by_hand.constants["B"],
        offset="w * e",
        horizon=2,
        R=1e-4,
        state=amperes,
        target=amperes,
        T=np.eye(2),
        subject_to="-V <= U @ [[cos(angle), sin(angle)], [-sin(angle), cos(angle)]] @ H.T <= V",
        constants=constants,
        parameters={"w": by_hand.parameters["w"], "angle": optigate.Parameter(min=0, max=2 * np.pi)},
    )
    codes = drawn_cases(by_hand.inputs, 50, seed=1)
    per_code, radians = by_hand.constants["kI"], by_hand.constants["kT"] * codes["th"]
    units = {"state": per_code * (codes["i"] - 2048), "target": per_code * codes["ref"], "w": codes["w"]}
    moves = DesignOracle(stated).run(units | {"angle": radians}).x
    assert moves == pytest.approx(DesignOracle(by_hand).run(codes).x, abs=1e-6)


@slow
def test_a_motor_in_its_own_units_solves_every_code_and_is_exchanged_within_12_microseconds():
    in_codes = optigate.load(FAULTS / "motor-codes.toml")
    units = {"i": in_codes.constants["kI"], "ref": in_codes.constants["kI"], "w": 1, "th": in_codes.constants["kT"]}
    parameters = {
        name: optigate.Parameter(
            size=given.shape,
            min=given.low[0] * unit,
            max=given.high[0] * unit,
            codes=[int(given.low[0]), int(given.high[0])],
        )
        for (name, given), unit in zip(in_codes.inputs.items(), units.values(), strict=True)
    }
    chosen = compiler_for(
        in_codes.replace(parameters=parameters, constants={**in_codes.constants, "kI": 1, "kT": 1}), {}
    )
    random = np.random.default_rng(0)
    sweeps = {
        name: random.permuted(np.linspace(given.low, given.high, 4096), axis=0)
        for name, given in chosen.problem.inputs.items()
    }
    assert {result.status for result in chosen.solve(sweeps)} == {"converged"}
    assert {port.format.width for port in chosen.core.interface.inputs} == {12}
    assert 8 * spi.exchange_bytes(chosen.core.interface) / SCK_MHZ <= 12
