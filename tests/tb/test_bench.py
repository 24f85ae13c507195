import re
import subprocess
import sys

import pytest

from support import BALANCING, DATA, design, flow_design, needs_shared, tiered

PAPERS = {
    "projection": "linear-fractional-box",
    "complementarity": "linear-fractional-negative-denominator",
    "xia-wang": "linear-fractional-three-cuts",
    "sign": "gaussian-on-a-line",
    "sign-bounded": "portfolio-five-assets",
    "lagrangian": "quadratic-fractional-equalities",
    "two-layer": "quadratic-fractional-equalities",
    "subspace": "sixth-power-convex-equalities",
    "penalty": "penalty-linear-program",
    "zhang": "time-varying-four-variables",
    "splitting": "penalty-quadratic-boundary",
    "primal-dual": "portfolio-with-bank",
}
SLOW = ("xia-wang", "two-layer", "lagrangian", "primal-dual")


@pytest.mark.parametrize("network", tiered(PAPERS, SLOW, large=["sign-bounded"]))
def test_every_network_verifies_on_an_example_of_its_paper(network, tmp_path):
    built = design(PAPERS[network], network=network).build(tmp_path)
    checked = built.verify()
    assert (built.network, checked.differences, checked.passed) == (network, [], True)


def flip_coefficient(text):
    """Changes one bit of the reciprocal's coefficients."""
    return re.sub(
        r"(\[\d+\] = \d+'h)([0-9a-f]+);",
        lambda m: f"{m[1]}{int(m[2], 16) ^ 8:x};" if len(m[2]) == 4 else m[0],
        text,
    )


MUTATIONS = {
    "operator": (lambda text: re.sub(r"(product <= .*) \* ", r"\1 + ", text), r"step 1: x\[\d\] \(state_x"),
    "coefficient": (flip_coefficient, r"step \d+: x\[\d\]"),
    "unknown": (lambda text: re.sub(r"\bstatus <= .*;", "status <= 3'bx;", text), "status is"),
    "hang": (lambda text: re.sub(r"\bdone <= .*;", "done <= 1'h0;", text), "no result"),
    "syntax": (lambda text: text.replace("endmodule", ""), "cannot compile"),
}


@pytest.mark.parametrize("kind", MUTATIONS)
def test_a_changed_verilog_fails(kind, cli, tmp_path):
    built = design("fractional-interior").build(tmp_path)
    change, message = MUTATIONS[kind]
    changed = change(built.verilog.read_text())
    assert changed != built.verilog.read_text()
    built.verilog.write_text(changed)
    ran = cli("verify", tmp_path, "--json")
    assert (ran.status, ran.json["passed"]) == (1, False)
    assert re.search(message, ran.json["differences"][0])


@pytest.mark.slow
def test_icarus_passes_and_takes_x_for_a_failure(tmp_path):
    built = flow_design("mpc-masses", multipliers=3).build(tmp_path, bus="axi-stream")
    checked = built.verify(simulator="icarus", waves=True)
    assert checked.passed
    assert checked.waves.stat().st_size
    bare = design("fractional-interior").build(tmp_path / "bare")
    bare.verilog.write_text(MUTATIONS["unknown"][0](bare.verilog.read_text()))
    assert "status is XXX" in bare.verify(simulator="icarus").differences[0]


def test_users_run_and_extend_the_bench(tmp_path):
    design("fractional-interior").build(tmp_path)
    script = tmp_path / "bench/test_core.py"
    assert subprocess.run([sys.executable, script], capture_output=True).returncode == 0
    own = script.read_text().replace(
        "if __name__", "@cocotb.test()\nasync def mine(dut):\n    assert len(dut.status) == 9\n\nif __name__"
    )
    script.write_text(own)
    design("fractional-interior").build(tmp_path)
    assert script.read_text() == own
    assert subprocess.run([sys.executable, script], capture_output=True).returncode == 1


@pytest.mark.slow
def test_a_streamed_target(tmp_path):
    checked = design("planar-arm").build(tmp_path).verify()
    assert checked.passed
    assert checked.results[0].steps == 300


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        "maros/HS118.QPS",
        "netlib/afiro.mps",
        pytest.param("maros/DUAL1.QPS", marks=pytest.mark.large),
        pytest.param("maros/CVXQP1_S.QPS", marks=pytest.mark.large),
        pytest.param(BALANCING, id="balancing", marks=pytest.mark.large),
    ],
    ids=str,
)
def test_public_problems_verify_with_32_multipliers(name, tmp_path):
    built = flow_design(DATA / name, multipliers=32).build(tmp_path)
    assert built.multipliers <= 32
    assert built.verify().passed
