"""The files beside a core, read by the tools that they are for."""

import os
import re
import shutil
import subprocess
import sysconfig
from fractions import Fraction

import pytest

import optigate
from optigate.hdl.top_ports import top_ports
from optigate.tb.simulator import verilator_environment
from support import design, problem

WAYS_IN = [{}, {"bus": "axi-lite"}, {"bus": "axi-stream"}, {"bus": "spi"}, {"bus": "wishbone"}, {"interleave": 1}]
NAMED = """
name = "{name}"
minimize = "(x - a)**2 + x**4"
[variables]
x = {{ min = -1, max = 1 }}
[parameters]
a = {{ value = 0.5, min = -1.5, max = 1.5 }}
"""


def run(command, folder):
    environment = verilator_environment()
    environment["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    program = shutil.which(command[0], path=environment["PATH"])
    assert program, f"{command[0]} is not installed"
    ran = subprocess.run([program, *command[1:]], cwd=folder, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout + ran.stderr


@pytest.fixture(scope="module")
def reserved(tmp_path_factory):
    """A small design whose name VHDL reserves."""
    return optigate.Design(problem(NAMED.format(name="range"), tmp_path_factory.mktemp("problem")))


@pytest.mark.parametrize("options", WAYS_IN, ids=str)
def test_the_instantiation_fits_the_verilog_and_the_vhdl_declaration(reserved, options, tmp_path):
    built = reserved.build(tmp_path, **options)
    example = re.search(r"(?s)```verilog\n(.*?)```", (tmp_path / "README.md").read_text())[1]
    (tmp_path / "user.v").write_text(f"module user;\n{example}endmodule\n")
    run(["verilator", "--lint-only", "-Wwarn-PINMISSING", "--top-module", "user", "user.v", "range.v"], tmp_path)
    header = re.search(rf"(?s)\nmodule {built.top} \((.*?)\n\);", built.verilog.read_text())[1]
    declared = re.findall(r"(in|out)put +(?:wire|reg) (?:\[(\d+):0\] )?(\w+)", header)
    in_vhdl = re.findall(
        r"(\w+) +: (in|out) +std_logic(?:_vector\((\d+) downto 0\))?", (tmp_path / "range.vhd").read_text()
    )
    assert sorted(in_vhdl) == sorted((name, direction, top_bit) for direction, top_bit, name in declared)
    assert len(in_vhdl) == len(top_ports(built._hardware))


@pytest.mark.slow
@pytest.mark.parametrize("options", WAYS_IN, ids=str)
def test_the_declaration_is_vhdl(reserved, options, tmp_path):
    reserved.build(tmp_path, **options)
    for standard in ("93", "08"):
        run(["ghdl", "-a", f"--std={standard}", "range.vhd"], tmp_path)


def test_fusesoc_lints_a_core_from_its_core_file(reserved, tmp_path):
    built = reserved.build(tmp_path / "core", bus="spi")
    command = ["fusesoc", "--cores-root", "core", "run", "--target", "lint", "optigate:cores:range"]
    run(command, tmp_path)
    built.verilog.write_text(
        built.verilog.read_text().replace("endmodule", "wire undriven;\nwire b = undriven;\nendmodule", 1)
    )
    with pytest.raises(AssertionError, match="UNDRIVEN"):
        run(command, tmp_path)


def test_the_readme_states_the_problem_and_exact_ranges(reserved, tmp_path):
    built = reserved.build(tmp_path)
    readme = (tmp_path / "README.md").read_text()
    assert "    minimize    (x - a)**2 + x**4\n" in readme
    for vector in built._interface.inputs + built._interface.outputs:
        ends = re.search(rf"\| `{vector.port}` \| 1 \| SQ.* \| (\S+) to (\S+) \|\n", readme).groups()
        resolution = Fraction(2) ** -vector.format.fraction
        assert [Fraction(end) / resolution for end in ends] == [vector.format.least, vector.format.most]
    for part in ("`--bus spi` at 20 MHz", "UART", "start    _/‾‾‾\\_"):
        assert part in readme


def test_the_readme_of_an_active_set_core_promises_no_warm_start(tmp_path):
    design("mpc-masses", network="active-set").build(tmp_path)
    readme = (tmp_path / "README.md").read_text()
    assert "ignored: every solve starts cold" in readme
    assert "takes at most" in readme


def test_a_tracking_core_has_its_streams_in_all_three(tmp_path):
    built = design("time-varying-four-variables").build(tmp_path)
    assert ".result_payload(result_payload)" in (tmp_path / "README.md").read_text()
    assert "sample_valid" in built.verilog.with_suffix(".vhd").read_text()
    assert f'toplevel: "{built.top}"' in built.verilog.with_suffix(".core").read_text()
