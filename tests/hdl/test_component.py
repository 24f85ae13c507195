"""`Design.component` in users' own Amaranth designs."""

import re

import pytest
from amaranth import ClockDomain, DomainRenamer, EnableInserter, Module, ResetInserter, Signal, Value
from amaranth.sim import Simulator

import optigate
from cart import cart
from optigate.hdl.board.boards import BOARDS
from optigate.hdl.bus.words import DATA, DONE, START, BusRegister
from support import design, problem

MATRICES = """
minimize = "sum((X - A)**2) + (y - b)**2"
[variables]
X = { size = [2, 3], min = -1, max = 1 }
y = { min = -1, max = 1 }
[parameters]
b = { value = -0.25, min = -2, max = 2 }
A = { value = [[0.5, -2, 0.25], [0, 2, -0.75]], min = -2, max = 2 }
"""


def simulate(core, bench):
    simulator = Simulator(core)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()


def prepared(*parts):
    m = Module()
    m.domains.other = ClockDomain()
    m.submodules += parts
    m.d.sync += Signal().eq(1)
    return BOARDS["ulx3s-85f"].platform().prepare(m).files


def test_ports_have_their_shapes_and_signs_beside_the_flat_ones(tmp_path):
    solved = optigate.Design(problem(MATRICES, tmp_path), network="splitting")
    core = solved.component()
    vectors = {vector.name: vector for vector in core.interface.inputs + core.interface.outputs}
    codes = vectors["A"].format.quantise([[0.5, -2, 0.25], [0, 2, -0.75]])
    (expected,) = solved.solve()

    async def bench(context):
        context.set(core.inputs.A, codes.tolist())
        context.set(core.inputs.b, int(vectors["b"].format.quantise(-0.25)))
        assert context.get(core.in_A) == vectors["A"].pack(codes.ravel())
        context.set(core.start, 1)
        await context.tick().until(core.done)
        answer = [vectors["X"].format.real(context.get(core.outputs.X[i][j])) for i in range(2) for j in range(3)]
        assert [*answer, vectors["y"].format.real(context.get(core.outputs.y))] == expected.x.tolist()

    simulate(core, bench)


def test_a_trackers_payloads_have_shapes():
    core = design("time-varying-four-variables").component()
    assert [len(Value.cast(core.outputs[v.name])) for v in core.interface.outputs] == [
        len(core.result.payload[v.port]) for v in core.interface.outputs
    ]
    assert "time_varying_four_variables_stream" in prepared(core)["top.il"]


def test_a_component_with_a_bus_solves_in_the_simulator():
    core = cart("splitting").component(bus="wishbone")
    (state,), (force,) = core.interface.inputs, core.interface.outputs

    async def bench(context):
        async def access(address, value=None):
            for port, level in ((core.wb_adr, address // 4), (core.wb_we, value is not None), (core.wb_dat_w, value)):
                context.set(port, level or 0)
            return (await context.tick().sample(core.wb_dat_r).until(core.wb_ack))[0]

        context.set(core.wb_sel, 0b1111)
        context.set(core.wb_cyc, 1)
        context.set(core.wb_stb, 1)
        for index, code in enumerate(state.format.quantise([0.1, -0.2]).tolist()):
            await access(DATA + 4 * index, code << 32 - state.format.width)
        await access(BusRegister.CONTROL, START)
        while not await access(BusRegister.STATUS) & DONE:
            pass
        code = force.unpack(await access(DATA + 8) >> 32 - force.format.width)[0]
        assert force.format.real(code) == cart("splitting").solve({"state": [0.1, -0.2]})[0].x[0]

    simulate(core, bench)


@pytest.mark.parametrize("bus", ["axi-lite", "spi"])
def test_with_a_bus_it_is_the_built_verilog(bus, tmp_path):
    files = prepared(cart().component(bus=bus))
    built = cart().build(tmp_path, bus=bus)
    assert files["cart.v"] == built.verilog.read_text()
    instance = re.search(rf"(?s)cell \\{built.top} .*?\n  end", files["top.il"])[0]
    declared = re.search(rf"(?s)\nmodule {built.top} \((.*?)\n\);", files["cart.v"])[1]
    assert sorted(re.findall(r"connect \\(\w+)", instance)) == sorted(
        re.findall(r"put .*?(\w+)(?: = \S+|,|$)", declared)
    )


def test_cores_of_one_problem_share_a_design():
    files = prepared(cart().component(), cart("splitting").component(), cart().component(), cart().component("spi"))
    assert re.findall(r"cell \\(cart\w*)", files["top.il"]) == ["cart", "cart_2", "cart", "cart_3_spi"]
    modules = re.findall(r"(?m)^module (\w+)", files["cart.v"] + files["cart_2.v"] + files["cart_3.v"])
    assert len(modules) == len(set(modules))


@pytest.mark.filterwarnings("ignore::amaranth.hdl.UnusedElaboratable")
def test_an_enable_is_refused_on_a_platform_wherever_it_would_act():
    def inside():
        m = Module()
        m.submodules.core = cart().component()
        return m

    renamed = DomainRenamer("other")
    for part in (EnableInserter(Signal())(inside()), EnableInserter({"other": Signal()})(renamed(inside()))):
        with pytest.raises(optigate.OptigateError, match="no clock enable"):
            prepared(part)
    assert "cart.v" in prepared(EnableInserter(Signal())(renamed(inside())))


def test_an_inserted_reset_reaches_the_verilog():
    m = Module()
    m.d.sync += (clear := Signal()).eq(~clear)
    m.submodules.core = ResetInserter(clear)(cart().component())
    text = prepared(m)["top.il"]
    reset = re.search(r"(?s)cell \\cart .*?connect \\rst (\S+)", text)[1]
    gate = next(cell for cell in re.findall(r"(?s)cell \$or .*?\n  end", text) if f"\\Y {reset}" in cell)
    assert "\\clear" in gate
