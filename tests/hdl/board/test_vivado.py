"""The Arty's project. No test runs Vivado: Tcl runs the scripts against a mock, and Yosys reads the Verilog."""

import re
from pathlib import Path

import pytest

import optigate
from optigate.hdl.board.tools import find_tool, run_tool
from support import design

BOARD = "arty-a7-100"


@pytest.fixture
def built(tmp_path, monkeypatch):
    monkeypatch.delenv("VIVADO", raising=False)
    monkeypatch.setenv("OPTIGATE_CACHE", str(tmp_path / "cache"))
    return design("fractional-interior").build(tmp_path / "core")


def test_without_vivado_it_writes_the_project_and_says_so(built, cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    ran = cli("synth", built.folder, "--board", BOARD, "--json")
    assert (ran.status, ran.json["bitstream"], ran.json["fmax_mhz"]) == (0, None, None)
    assert "NOT RUN" in ran.json["note"]
    project = Path(ran.json["project"])
    assert (project / "core.v").read_text() == built.verilog.read_text()
    placed = dict(re.findall(r"PACKAGE_PIN (\w+) \[get_ports \{(\w+)\}", (project / "top.xdc").read_text()))
    assert list(placed) == ["E3", "D9", "A9", "D10", "H5"]
    ports = re.search(r"module top\((.*?)\);", (project / "top.v").read_text(), re.DOTALL)[1]
    assert sorted(placed.values()) == sorted(re.findall(r"\w+", ports))
    with pytest.raises(optigate.OptigateError, match="NOT RUN"):
        built.synth(BOARD)


@pytest.mark.slow
def test_with_vivado_it_runs_again_until_the_clock_fits(built, tmp_path, monkeypatch):
    mock = tmp_path / "vivado"
    mock.write_text(f'#!/bin/sh\nexec tclsh "{Path(__file__).with_name("mock_vivado.tcl")}" "$@"\n')
    mock.chmod(0o755)
    monkeypatch.setenv("VIVADO", str(mock))
    routed = built.synth(BOARD)
    assert routed.fmax_mhz == pytest.approx(1000 / 12, abs=0.01)
    assert routed.meets_timing
    assert 0.94 * routed.fmax_mhz < routed.clock_mhz <= 0.98 * routed.fmax_mhz
    assert routed.bitstream.is_file()
    cells = "read_verilog -lib +/xilinx/cells_sim.v +/xilinx/cells_xtra.v"
    script = f"{cells}; read_verilog top.v core.v; hierarchy -check -top top; select -assert-count 1 top/pll"
    run_tool([find_tool("yosys", "ecp5"), "-q", "-p", script], routed.bitstream.parent, "yosys.log", 300)
