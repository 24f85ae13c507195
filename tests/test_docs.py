"""The manual's examples run as written."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from cart import cart
from optigate.tb.simulator import Simulation
from support import ROOT, tiered

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block: the file that the text before it names, its language and its lines."""
    found = re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in found if not block[2].startswith("make")]


WITH_EXAMPLES = {page.name: page for page in PAGES if blocks(page)}


SLOW = ["tutorial.md", "studies.md", "cones.md", "control.md", "own-networks.md", "integration.md"]


def status_of(line, cli):
    program, *arguments = shlex.split(line)
    return cli(*arguments).status if program == "optigate" else subprocess.run([program, *arguments]).returncode


@pytest.mark.parametrize("page", tiered(WITH_EXAMPLES, slow=SLOW))
def test_examples_run(page, cli):
    for name, language, text in blocks(WITH_EXAMPLES[page]):
        if name or language == "toml":
            Path(name or "problem.toml").write_text(text, encoding="utf-8")
        if language == "toml" and "[variables]" in text:
            assert cli("solve", name or "problem.toml").status == 0
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            assert [status_of(line, cli) for line in text.splitlines()] == [0] * text.count("\n")
        elif text.count("$ ") == 1:  # One command with its output; longer listings need a board.
            command, _, shown = text.partition("\n")
            assert cli(*shlex.split(command)[2:]).out == shown


@pytest.mark.slow
def test_the_litex_example_solves_in_a_soc(tmp_path):
    """The SoC has no CPU. The bench is its bus master, and goes through LiteX's own decoder."""
    from litex.build.generic_platform import GenericPlatform
    from litex.gen.fhdl.verilog import convert
    from litex.soc.integration.soc_core import SoCMini
    from litex.soc.interconnect import wishbone
    from litex.soc.interconnect.csr import CSRStorage
    from migen import ClockDomain

    example = {}
    exec(next(text for name, _, text in blocks(ROOT / "docs/integration.md") if name == "litex_core.py"), example)
    built = cart().build(tmp_path / "core", bus="wishbone")
    master = wishbone.Interface(data_width=32, address_width=32, addressing="word")
    platform = GenericPlatform("", master.get_ios("wb"))
    soc = SoCMini(platform, clk_freq=int(50e6), with_ctrl=False)
    soc.cd_sys = ClockDomain("sys")
    soc.scratch = CSRStorage(32, name="scratch")  # LiteX wants at least one register of its own.
    soc.comb += master.connect_to_pads(platform.request("wb"), mode="slave")
    soc.bus.add_master("bench", master)
    example["add_core"](soc, built, 0x8000_0000)
    fragment = soc.get_fragment()
    ios = platform.constraint_manager.get_io_signals() | {soc.cd_sys.clk, soc.cd_sys.rst}
    (tmp_path / "soc.v").write_text(convert(fragment, ios=ios, platform=platform, name="soc").main_source)

    core = built._core
    case = {"state": np.array([[0.3, -0.1]])}
    header = built.verilog.with_suffix(".h").read_text()
    places = {
        name: 0x8000_0000 + int(at, 16) for name, at in re.findall(r"CART_(\w+?)_(?:REGISTER|OFFSET) (0x\w+)u", header)
    }
    spare_in, spare_out = (32 - port.format.width for port in core.interface.inputs + core.interface.outputs)
    words = {"inputs": core.encode(case)[0] << spare_in, "outputs": core.run(case).codes[0] << spare_out}
    wanted = {"places": places} | {name: codes.tolist() for name, codes in words.items()}
    simulation = Simulation(tmp_path, [tmp_path / "soc.v", built.verilog], "soc", simulator="icarus")
    assert simulation.run("soc_checks", {"WANTED": json.dumps(wanted)}, [ROOT / "tests/hdl/bus"]) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
