"""The generated C driver against the library that `model` makes, and cocotb's own runner."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cart import cart
from optigate.hdl.bus import axi_lite, spi, wishbone
from optigate.hdl.bus.registers import driver_accesses

slow = pytest.mark.slow
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]


def run(*command, **options):
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert ran.returncode == 0, ran.stdout[-2000:] + ran.stderr
    return ran.stdout


@pytest.mark.parametrize(
    ("bus", "network"),
    [
        ("spi", "splitting"),
        pytest.param("axi-lite", "splitting", marks=slow),
        pytest.param("none", "active-set", marks=slow),
    ],
)
def test_a_loop_in_c_gets_the_emulators_bits_and_cycles(bus, network, cli):
    built = cart(network, **({"word": 34} if bus == "axi-lite" else {})).build("my core, 1", bus=bus)
    made = cli("model", built.folder, "--json").json
    assert Path(made["library"]).is_file()
    run("cc", "-std=c99", *STRICT, Path(__file__).with_name("loop.c"), *made["compile_flags"])
    run("c++", *STRICT, "-fsyntax-only", "-x", "c++", built.folder / "cart.h", made["header"])
    samples = np.loadtxt(run("./a.out").splitlines())
    cycles, spent, states, forces = samples[:, 0], samples[:, 1], samples[:, 2:4], samples[:, 4:]
    expected = built._core.run({"state": states})
    assert forces.tolist() == expected.x.tolist()
    assert cycles.tolist() == expected.cycles.tolist()
    assert len(set(cycles)) > 1 and np.abs(states[-1]).max() < 0.01
    interface = built._interface
    if bus == "spi":  # The datasheet's transfer times. A byte at 1 MHz takes 800 cycles.
        assert (spent[:2] // 800).tolist() == [spi.exchange_bytes(interface), spi.register_bytes(interface)]
    else:
        access = (axi_lite if bus == "axi-lite" else wishbone).ACCESS_CYCLES
        assert spent - access * driver_accesses(interface) == pytest.approx(cycles, abs=access)


def test_a_model_of_broken_verilog_names_the_line_and_leaves_nothing(cli):
    built = cart().build("core")
    built.verilog.write_text("module cart(;\n")
    ran = cli("model", "core")
    assert (ran.status, "cannot compile the Verilog" in ran.err, ".v:1:" in ran.err) == (1, True, True)
    assert not Path("core/model").exists()


@slow
def test_cocotbs_own_runner_works_after_one_call(tmp_path):
    cart().build(tmp_path)
    script = """
from cocotb_tools.check_results import get_results
from cocotb_tools.runner import get_runner
from optigate.tb.user import use_verilator

use_verilator()
runner = get_runner("verilator")
runner.build(sources=["cart.v"], hdl_toplevel="cart", timescale=("1ns", "1ns"))
print(get_results(runner.test(hdl_toplevel="cart", test_module="my_test")))
"""
    (tmp_path / "my_test.py").write_text("""
import cocotb
from cocotb.clock import Clock

@cocotb.test(timeout_time=100, timeout_unit="us")
async def it_solves(dut):
    Clock(dut.clk, 10, "ns").start()
    dut.start.value = 1
    await dut.done.rising_edge
""")
    (tmp_path / "run.py").write_text(script)
    assert run(sys.executable, "run.py", cwd=tmp_path).endswith("(1, 0)\n")
