"""What a core is besides its arithmetic: a component, and a count of multipliers."""

import pytest
from amaranth import Module, Signal
from amaranth.sim import Simulator

import optigate
from optigate.hdl.board.boards import BOARDS
from optigate.hdl.board.synthesis import cell_counts
from support import design


def test_the_core_is_an_amaranth_component():
    solved = design("nonlinear-fractional-box")
    core = solved.component()
    seen = []

    async def bench(context):
        context.set(core.start, 1)
        await context.tick()
        context.set(core.start, 0)
        await context.tick().until(core.done)
        seen.append(context.get(core.out_x1) * core.interface.outputs[0].format.resolution)

    simulator = Simulator(core)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()
    assert seen == [solved.solve()[0].x[0]]


def test_on_a_platform_the_component_is_the_built_verilog(tmp_path):
    solved = design("nonlinear-fractional-box")
    m = Module()
    m.submodules.core = core = solved.component()
    m.d.sync += Signal().eq(core.done)
    plan = BOARDS["ulx3s-85f"].platform().prepare(m)
    built = solved.build(tmp_path)
    assert plan.files[built.verilog.name] == built.verilog.read_text()
    assert f"cell \\{built.top} " in plan.files["top.il"]


def test_an_interleaved_core_obeys_the_budget_and_has_streams_even_alone(tmp_path):
    built = design("fractional-interior").build(tmp_path, interleave=1)
    assert "sample_valid" in built.verilog.read_text()
    with pytest.raises(optigate.OptigateError, match=f"interleaving needs {built.multipliers} multipliers"):
        design("fractional-interior", multipliers=built.multipliers - 1).build(tmp_path, interleave=1)


@pytest.mark.slow
def test_an_interleaved_core_counts_the_dsp_blocks_of_its_wide_products(tmp_path):
    built = design("fractional-interior", word=30).build(tmp_path, interleave=1)
    cells = cell_counts(built.verilog.read_text(), built.top, "synth_ecp5 -top {top} -run :map_ram")
    assert 0.9 * built.multipliers <= cells["MULT18X18D"] <= built.multipliers
