"""Small files that go beside a core: the user's bench, and what other tools need to take the core in."""

from __future__ import annotations

from optigate.hdl.bus.spi import SCK_MHZ
from optigate.hdl.hardware import Hardware
from optigate.hdl.names import vhdl_name
from optigate.hdl.top_ports import top_ports
from optigate.support.rendering import render


def bench_script() -> str:
    return render(__package__, "test_core.py")


def vhdl_package(hardware: Hardware) -> str:
    """A package that declares the top module as a component."""
    top = hardware.top
    return render(__package__, "package.vhd", package=f"{top}_pkg", top=vhdl_name(top), ports=top_ports(hardware))


def fusesoc_core(hardware: Hardware) -> str:
    return render(__package__, "fusesoc.core", name=hardware.interface.top, top=hardware.top)


def vendor_files(hardware: Hardware, mhz: float) -> dict[str, str]:
    """Scripts that implement the core alone in Vivado or Quartus, with a clock of `mhz`."""
    name = hardware.interface.top
    values = {"name": name, "top": hardware.top, "clock": top_ports(hardware)[0].name, "period": f"{1000 / mhz:.3f}"}
    values["sck_period"] = f"{1000 / SCK_MHZ:.3f}" if hardware.interface.spi_exchange else ""
    templates = {f"{name}.xdc": "clock.xdc", f"{name}.sdc": "clock.sdc"}
    templates |= {script: script for script in ("vivado.tcl", "quartus.tcl")}
    return {file: render(__package__, template, **values) for file, template in templates.items()}
