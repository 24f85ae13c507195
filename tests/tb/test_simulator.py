"""The simulators in the places where users install them, and with tools that are missing or broken."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from optigate import OptigateError
from optigate.tb import toolchain
from optigate.tb.simulator import Simulation, SimulationFailure

WIRE = "module wire_through(input a, output y);\n  assign y = a;\nendmodule\n"
BENCH = """import cocotb
from cocotb.triggers import Timer

@cocotb.test()
async def follows(dut):
    dut.a.value = 1
    await Timer(1, "ns")
    assert dut.y.value == 1
"""


def simulate(folder, verilog=WIRE, **options):
    folder.mkdir(exist_ok=True)
    (folder / "wire.v").write_text(verilog)
    (folder / "wire_bench.py").write_text(BENCH)
    simulation = Simulation(folder, [folder / "wire.v"], "wire_through", **options)
    assert simulation.run("wire_bench", {}, [folder]) == []
    return simulation


def fake_compiler(folder, script):
    """A PATH on which `c++` has a version, and otherwise runs `script`."""
    (folder / "bin").mkdir()
    (folder / "bin/c++").write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo fake && exit\n{script}\n')
    (folder / "bin/c++").chmod(0o755)
    return f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"


@pytest.mark.slow
@pytest.mark.parametrize("simulator", toolchain.SIMULATORS)
def test_a_folder_with_a_space(simulator, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "my files"))
    assert simulate(tmp_path / "my files", simulator=simulator, waves=True).waveform().stat().st_size


def test_a_missing_perl_is_named(tmp_path, monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda tool: None if tool == "perl" else which(tool))
    with pytest.raises(OptigateError, match="needs perl"):
        simulate(tmp_path)


@pytest.mark.slow
def test_icarus_stands_in_where_there_is_no_verilator(tmp_path, monkeypatch, caplog):
    which = shutil.which
    monkeypatch.setattr(toolchain, "_wheel", lambda: None)
    monkeypatch.setattr(shutil, "which", lambda tool: None if tool == "verilator" else which(tool))
    simulate(tmp_path)
    assert "Icarus simulates" in caplog.text


def test_only_the_verilog_can_fail_a_verification(tmp_path, monkeypatch):
    with pytest.raises(SimulationFailure, match=r"source0\.v:2"):
        simulate(tmp_path / "a", WIRE.replace("= a;", "= ;"))
    monkeypatch.setenv("PATH", fake_compiler(tmp_path, "echo 'internal compiler error: Killed' >&2; exit 4"))
    with pytest.raises(OptigateError, match="internal compiler error") as raised:
        simulate(tmp_path / "b", WIRE.replace("= a;", "= {a, a};"))  # Verilator warns of this, which is no fault.
    assert not isinstance(raised.value, SimulationFailure)


def test_a_spoilt_runtime_is_not_used(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("OPTIGATE_CACHE", str(tmp_path / "cache"))
    runtime = toolchain.RuntimeCache(toolchain.verilator_environment(), [])
    (tmp_path / "verilated.o").write_bytes(b"object code")
    runtime.store(tmp_path)
    runtime.restore(tmp_path / "sound")
    assert (tmp_path / "sound/verilated.o").read_bytes() == b"object code"
    next((tmp_path / "cache").rglob("verilated.o")).write_bytes(b"")
    runtime.restore(tmp_path / "spoilt")
    assert ((tmp_path / "spoilt").exists(), "is spoilt" in caplog.text) == (False, True)


@pytest.mark.skipif(sys.platform != "linux", reason="it looks for the compiler in /proc")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_compiler_outlives_an_interruption(stop, tmp_path):
    (tmp_path / "wire.v").write_text(WIRE)
    pids = tmp_path / "pids"
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); from pathlib import Path; "
    code += "from optigate.tb.simulator import Simulation; Simulation(Path(), [Path('wire.v')], 'wire_through')"
    environment = os.environ | {"PATH": fake_compiler(tmp_path, f"echo $$ >> {pids}; exec sleep 100")}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment) as process:
        while not (pids.exists() and pids.read_text()):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(stop)

    def running(pid):
        try:
            return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while any(map(running, pids.read_text().split())):
        assert time.monotonic() < deadline
        time.sleep(0.05)
