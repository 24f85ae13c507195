import shutil
import subprocess
from pathlib import Path

import pytest

from optigate.hdl.bus.axi_lite import ACCESS_CYCLES
from optigate.problem.sampling import drawn_cases
from optigate.product.output.transfers import driver_accesses, spi_bytes
from optigate.tb.simulator import Simulation, verilator_environment
from support import design, lint

HERE = Path(__file__).parent
slow = pytest.mark.slow


def masses(network, word=None):
    return design("mpc-masses", network=network, **({"word": word} if word else {}))


@pytest.mark.parametrize(
    ("bus", "network", "word"),
    [
        ("axi-lite", "splitting", None),
        pytest.param("axi-stream", "splitting", 34, marks=slow),
        ("axi-stream", "active-set", None),
        pytest.param("spi", "active-set", None, marks=slow),
    ],
)
def test_a_bus_equals_the_emulator_and_survives_abuse(bus, network, word, tmp_path):
    built = masses(network, word).build(tmp_path / "core", bus=bus)
    assert lint(built.verilog, built.top) == ""
    vectors = {"OPTIGATE_VECTORS": str(built.folder / "bench/vectors.json")}
    simulation = Simulation(tmp_path, [built.verilog], built.top)
    assert simulation.run("optigate.tb.equivalence", vectors) == []
    assert simulation.run("bus_checks", vectors, [HERE]) == []


@slow
def test_verify_drives_spi_in_icarus(tmp_path):
    built = design("fractional-interior").build(tmp_path, bus="spi")
    assert built.verify(drawn_cases(built.problem.inputs, 2, seed=4), simulator="icarus").passed


@pytest.mark.parametrize(
    ("bus", "network", "word"),
    [
        ("spi", "splitting", None),
        pytest.param("spi", "active-set", None, marks=slow),
        pytest.param("axi-lite", "splitting", 34, marks=slow),
    ],
)
def test_the_c_driver_solves_through_the_verilated_core(bus, network, word, tmp_path):
    built = masses(network, word).build(tmp_path, bus=bus)
    shutil.copy(HERE / f"{bus.replace('-', '_')}_host.cpp", tmp_path / "host.cpp")
    shutil.copy(HERE / "host.h", tmp_path)
    commands = [
        "cc -std=c99 -pedantic -Wall -Wextra -Werror -fsyntax-only -x c mpc_masses.h",
        "c++ -Wall -Wextra -Werror -fsyntax-only -x c++ mpc_masses.h",
        f"verilator --cc --exe --prefix Vcore --top-module {built.top} mpc_masses.v host.cpp",
        "make -C obj_dir -f Vcore.mk OPT_GLOBAL=-O0 OPT_FAST=-O0 VM_PARALLEL_BUILDS=0",
        "obj_dir/Vcore",
    ]
    for command in commands:
        ran = subprocess.run(command.split(), cwd=tmp_path, env=verilator_environment(), capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
    expected = built.solve({"state": [0.7, -0.31, 0.2, -0.45, 0.1, 0.33]})[0]
    solves = [list(map(float, line.split())) for line in ran.stdout.splitlines()]
    assert [solve[1:] for solve in solves] == [[expected.steps, *expected.x]] * (7 if bus == "spi" else 1)
    traffic = solves[0][0]
    if bus == "spi":
        assert traffic == spi_bytes(built._interface)
    else:
        waited = traffic - ACCESS_CYCLES * driver_accesses(built._interface)
        assert waited == pytest.approx(built._hardware.cycles(expected.steps), abs=ACCESS_CYCLES)
