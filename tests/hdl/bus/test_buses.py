import shutil
import subprocess
from pathlib import Path

import pytest

from optigate.reference.problem.sampling import drawn_cases
from optigate.tb.simulator import Simulation, verilator_environment
from support import flow_design

HOST = r"""
#include <stdio.h>
#include "mpc_masses.h"
int host(uint32_t (*read)(void *, uint32_t), void (*write)(void *, uint32_t, uint32_t));
int host(uint32_t (*read)(void *, uint32_t), void (*write)(void *, uint32_t, uint32_t)) {
    mpc_masses_bus bus = {read, write, 0};
    mpc_masses_parameters given = {{0.7, -0.31, 0.2, -0.45, 0.1, 0.33}};
    mpc_masses_result result;
    int i, status = mpc_masses_solve(&bus, &given, 0, 10000, &result);
    for (i = 0; i < 10; i++) printf("%.17g ", result.out_u[i]);
    printf("%u", (unsigned)result.steps);
    if (mpc_masses_solve(&bus, &given, 0, 1, &result) != MPC_MASSES_TIMEOUT) return 9;
    return mpc_masses_solve(&bus, &given, 0, 1, &result) == MPC_MASSES_IN_USE ? status : 9;
}
"""


@pytest.mark.parametrize(("bus", "word"), [("axi-lite", None), ("axi-stream", 34)])
def test_a_bus_equals_the_emulator_and_survives_abuse(bus, word, tmp_path):
    built = flow_design("mpc-masses", word=word).build(tmp_path / "core", bus=bus)
    assert built.verify(drawn_cases(built.problem.inputs, 12, seed=4)).passed
    vectors = {"OPTIGATE_VECTORS": str(built.folder / "bench/vectors.json")}
    assert Simulation(tmp_path, [built.verilog], built.top).run("bus_checks", vectors, [Path(__file__).parent]) == []


@pytest.mark.parametrize("word", [None, pytest.param(34, marks=pytest.mark.slow)])
def test_the_c_driver_solves_through_the_verilated_core(word, tmp_path):
    built = flow_design("mpc-masses", word=word).build(tmp_path, bus="axi-lite")
    (tmp_path / "host.c").write_text(HOST)
    shutil.copy(Path(__file__).with_name("c_host.cpp"), tmp_path)
    commands = [
        "cc -std=c99 -pedantic -Wall -Wextra -Werror -c host.c",
        "c++ -Wall -Wextra -Werror -fsyntax-only -x c++ mpc_masses.h",
        f"verilator --cc --exe --prefix Vcore --top-module {built.top} mpc_masses.v c_host.cpp -LDFLAGS ../host.o",
        "make -C obj_dir -f Vcore.mk OPT_GLOBAL=-O0",
        "obj_dir/Vcore",
    ]
    for command in commands:
        ran = subprocess.run(command.split(), cwd=tmp_path, env=verilator_environment(), capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr
    expected = built.solve({"state": [0.7, -0.31, 0.2, -0.45, 0.1, 0.33]})[0]
    assert list(map(float, ran.stdout.split())) == [*expected.x, expected.steps]
