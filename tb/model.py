"""A core as a shared library for programs in C: its Verilog, compiled by Verilator, behind a controller of its bus."""

from __future__ import annotations

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from optigate.hdl.bus import spi, words
from optigate.hdl.bus.table import has_registers
from optigate.hdl.bus.wishbone import Wishbone
from optigate.hdl.bus.wrapper import CLOCK_MHZ
from optigate.hdl.hardware import Hardware
from optigate.hdl.top_ports import top_ports
from optigate.support.errors import OptigateError
from optigate.support.rendering import render

from .simulator import fault_in
from .toolchain import RuntimeCache, check_simulator, plain_folder, plain_verilator, verilator_environment

_FLAGS = [
    *("--cc", "--exe", "-Wno-fatal", "--prefix", "Vmodel", "--top-module", "optigate__model"),
    # Only the header's functions are exported, so the libraries of several cores can share a program.
    *("-CFLAGS", "-fPIC -fvisibility=hidden -DVL_TIME_CONTEXT", "-LDFLAGS", "-shared"),
]


def model_files(name: str) -> tuple[str, str]:
    """The names of the library and of its header, for the core `name`."""
    return f"lib{name}_model{'.dylib' if sys.platform == 'darwin' else '.so'}", f"{name}_model.h"


def compile_model(source: Path, hardware: Hardware, folder: Path) -> None:
    """Write the `model_files` of the Verilog file `source` into `folder`."""
    if check_simulator("verilator") != "verilator":
        raise OptigateError("a model needs Verilator 5.036 or later on the PATH")
    library, header = model_files(hardware.interface.top)
    with plain_folder(folder) as workshop:
        shutil.copy(source, workshop / "source0.v")
        for name, text in _sources(hardware).items():
            (workshop / name).write_text(text, encoding="utf-8")
        environment = verilator_environment(True, plain_verilator(workshop)) | {"TMPDIR": str(workshop)}
        runtime = RuntimeCache(environment, _FLAGS)
        runtime.restore(workshop / "obj_dir")
        _run(["verilator", *_FLAGS, "-o", library, "source0.v", "model.v", "model.cpp"], workshop, environment)
        _run(["make", "-C", "obj_dir", "-f", "Vmodel.mk", "OPT_GLOBAL=-O1"], workshop, environment)
        runtime.store(workshop / "obj_dir")
        shutil.move(workshop / "obj_dir" / library, folder / library)
        shutil.move(workshop / "model.h", folder / header)


def _sources(hardware: Hardware) -> dict[str, str]:
    """A core without registers gets Wishbone's, so that the C driver reaches every kind of core."""
    interface = hardware.interface
    wrapper = ""
    if not has_registers(hardware.bus):
        wrapper = Wishbone.verilog(interface)
        hardware = replace(hardware, top=Wishbone.top(interface), bus=Wishbone.bus)
    values = {
        "name": interface.top,
        "hardware": hardware,
        "ports": top_ports(hardware),
        "wrapper": wrapper,
        "address_bits": words.address_bits(interface),
        "clock_mhz": CLOCK_MHZ,
        "sck_mhz": min(spi.SCK_MHZ, CLOCK_MHZ // spi.least_period(interface)),
    }
    return {name: render(__package__, name, **values) for name in ("model.v", "model.h", "model.cpp")}


def _run(command: list[str], folder: Path, environment: dict[str, str]) -> None:
    ran = subprocess.run(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
    )
    if ran.returncode:
        raise fault_in(ran.stdout.decode(errors="replace"), "verilator", "build", "cannot compile the Verilog")
