"""The Verilog writer against Amaranth's own simulator, and what its text looks like."""

import inspect
import json
import operator
import random
import re
from pathlib import Path

import pytest
from amaranth import Array, Cat, ClockDomain, Const, Module, Mux, Print, Shape, Signal, signed
from amaranth.back import rtlil
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import Component, In, Out
from amaranth.sim import Simulator

from optigate.hdl import verilog
from optigate.hdl.board.tools import find_tool, run_tool
from optigate.hdl.verilog.amaranth_internals import Unsupported
from optigate.hdl.verilog.text import comment_lines
from optigate.methods.header import spelt_out
from optigate.reference.flows.networks import NETWORKS, zhang
from optigate.tb.simulator import Simulation
from support import compiler, lint

BINARY = [getattr(operator, name) for name in "add sub mul and_ or_ xor lt le gt ge eq ne".split()]  # noqa: SIM905
INPUTS = {
    f"in_{index}": Shape(width, is_signed)
    for index, (width, is_signed) in enumerate([(1, 0), (1, 1), (2, 0), (3, 1), (5, 0), (5, 1), (9, 0), (9, 1)])
}


def random_value(chance, pool, depth):
    if depth == 0:
        return chance.choice(pool) if chance.random() < 0.8 else Const(chance.randint(-9, 20))
    a, b, c = (random_value(chance, pool, chance.randrange(depth)) for _ in range(3))
    low = chance.randrange(len(a))
    amount = b[:2]
    extended = (
        a | 0
    )  # Past the end of a bare `~a` or cast, Amaranth's simulator selects bits that its netlist does not.
    makers = [
        *[lambda: chance.choice(BINARY)(a, b)] * 8,
        *[lambda: Mux(c, a, b)] * 2,
        lambda: ~a,
        lambda: -a,
        lambda: chance.choice([a.any, a.all, a.xor, a.as_signed, a.as_unsigned])(),
        lambda: a[low : chance.randint(low + 1, len(a))],
        lambda: a[: low + 1].as_signed(),
        lambda: Cat(a, b[:0], b.replicate(2)),
        lambda: a >> amount,
        lambda: a << amount,
        lambda: extended.bit_select(amount, 3),
        lambda: extended.word_select(amount, 2),
        lambda: Array([a, b, c, -a])[amount].as_value(),
    ]
    value = chance.choice(makers)()
    value = value if len(value) < 40 else value[:40]
    pool += [value] * (chance.random() < 0.1)  # So that some values are shared.
    return value


class Everything(Component):
    """Random expressions, and every kind of statement."""

    def __init__(self, seed, count):
        self.chance = chance = random.Random(seed)
        self.outputs = {f"out_{i}": Shape(chance.choice([1, 2, 5, 9, 24]), chance.random() < 0.5) for i in range(count)}
        members = {name: In(shape) for name, shape in INPUTS.items()} | {n: Out(s) for n, s in self.outputs.items()}
        super().__init__(members | {"stored": Out(18)})

    def elaborate(self, platform):
        m = Module()
        m.submodules.inner = inner = Module()
        chance = self.chance
        pool = [getattr(self, name) for name in INPUTS]
        for index, name in enumerate(self.outputs):
            target = getattr(self, name)
            where = chance.choice([m, inner])
            domain = chance.choice(["comb", "sync"])
            a, b, c, test = (random_value(chance, pool, 3) for _ in range(4))
            where.d[domain] += target.eq(a)
            if index % 5 == 0:
                with where.If(test.bool()):
                    where.d[domain] += target[len(target) // 2 :].eq(b)
                with where.Elif(c.bool()):
                    where.d[domain] += Cat(target[-1], target[:-1]).eq(c)
            elif index % 5 == 1:
                with where.Switch(self.in_2):
                    with where.Case(1, 1):
                        pass
                    with where.Case(chance.choice(["1-", 2])):
                        where.d[domain] += target.eq(b)
                    with where.Default():
                        where.d[domain] += target.eq(c)
        m.submodules.rows = rows = Memory(shape=signed(8), depth=4, init=[-3, 5])
        m.submodules.halves = halves = Memory(shape=8, depth=4, init=[])
        writers = [rows.write_port(), halves.write_port(granularity=4)]
        readers = [rows.read_port(domain="comb"), halves.read_port(transparent_for=writers[1:])]
        for writer, reader in zip(writers, readers, strict=True):
            m.d.comb += [writer.addr.eq(self.in_2), writer.data.eq(self.in_6), writer.en.eq(self.in_4)]
            m.d.comb += reader.addr.eq(self.in_3)
        with m.FSM() as fsm:
            with m.State("WAITING"):
                m.next = "RUNNING"
            with m.State("RUNNING"):
                m.d.comb += self.stored[2:].eq(Cat(reader.data for reader in readers))
                with m.If(self.in_4 == 3):
                    m.next = "WAITING"
        m.d.comb += self.stored[0].eq(fsm.ongoing("RUNNING"))
        return m


def recording(component, cycles):
    chance = random.Random(0)
    top = Module()
    top.domains.sync = domain = ClockDomain()
    top.submodules.component = component
    recorded = []

    async def bench(context):
        for _ in range(cycles):
            inputs = {name: chance.getrandbits(shape.width) for name, shape in INPUTS.items()}
            inputs["rst"] = int(chance.random() < 0.05)
            for name, code in inputs.items():
                context.set(domain.rst if name == "rst" else getattr(component, name), code)
            names = [*component.outputs, "stored"]
            recorded.append((inputs, {name: context.get(getattr(component, name).as_unsigned()) for name in names}))
            await context.tick()

    simulator = Simulator(top)
    simulator.add_clock(1e-8)
    simulator.add_testbench(bench)
    simulator.run()
    return recorded


@pytest.mark.parametrize(
    ("reader", "seed"),
    [
        ("verilator", 1),
        *(pytest.param(reader, seed, marks=pytest.mark.slow) for reader, seed in [("icarus", 0), ("yosys", 2)]),
    ],
)
def test_random_logic_does_what_amaranth_simulates(reader, seed, tmp_path):
    count = 100
    source = tmp_path / "everything.v"
    source.write_text(verilog.file_of(verilog.module(Everything(seed, count), "everything")))
    (tmp_path / "recording.json").write_text(json.dumps(recording(Everything(seed, count), 60)))
    if reader == "yosys":
        script = "read_verilog everything.v; proc; memory; write_verilog -noattr everything.v"
        run_tool([find_tool("yosys", "ecp5"), "-q", "-p", script], tmp_path, "yosys.log", 300)
    simulation = Simulation(tmp_path, [source], "everything", simulator=reader.replace("yosys", "icarus"))
    assert simulation.run("replay", {"RECORDING": str(tmp_path / "recording.json")}, [Path(__file__).parent]) == []


class Accumulator(Component):
    """Adds up x.

    Members
    -------
    x : In
    """

    def __init__(self, width, attrs=None):
        self.attrs = attrs
        super().__init__({"x": In(signed(width)), "total": Out(signed(width + 4))})

    def elaborate(self, platform):
        m = Module()
        held = Signal.like(self.x, attrs=self.attrs, reset_less=True)
        m.d.sync += [held.eq(self.x), self.total.eq(self.total + held)]
        return m


class Chain(Component):
    x: In(signed(8))
    y: Out(16)

    def elaborate(self, platform):
        m = Module()
        value = self.x
        for index, width in enumerate((8, 8, 12)):
            m.submodules[f"stage_{index}"] = stage = Accumulator(width)
            m.d.comb += stage.x.eq(value)
            value = stage.total
        m.d.comb += self.y.eq(value)
        return m


def test_equal_submodules_are_one_module_with_its_docstring():
    text = verilog.module(Chain(), "chain", paths=lambda: ["stage_1.held", "stage_2_total"])
    assert re.findall(r"(?m)^module (\w+)", text) == ["chain", "chain_accumulator", "chain_accumulator_1"]
    assert "chain_accumulator stage_1 (.clk(clk), .rst(rst), .x(stage_0_total[7:0]), .total(stage_1_total));" in text
    assert "// Adds up x.\nmodule chain_accumulator (" in text
    with pytest.raises(ValueError, match=r"no signal stage_3\.held"):
        verilog.module(Chain(), "chain", paths=lambda: ["stage_3.held"])


def test_a_blank_register_has_no_power_up_value_in_either_back_end():
    assert "reg signed [7:0] held = 8'sd0;" in verilog.module(Accumulator(8), "a")
    assert "reg signed [7:0] held;" in verilog.module(Accumulator(8, verilog.BLANK), "a")
    assert "attribute \\init 1'x" in rtlil.convert(Accumulator(8, verilog.BLANK))


def test_a_spread_register_has_a_kept_process_of_its_own():
    assert "(* keep *) always @(posedge clk) held <= x;" in verilog.module(Accumulator(8, verilog.SPREAD), "a")


@pytest.mark.parametrize(
    ("statement", "message"),
    [(lambda x: Print(x), "statement Print"), (lambda x: Signal(4).eq(x // 3), "operator //")],
)
def test_what_the_writer_does_not_know_is_refused(statement, message):
    m = Module()
    m.d.sync += statement(Signal(4))
    with pytest.raises(Unsupported, match=message):
        verilog.module(m, "top")


def test_text_stays_text_in_a_comment():
    text = "synopsys translate_off\nverilator lint_off\rα·x */ wire y;\\"
    assert comment_lines(text) == [
        "// - synopsys translate_off",
        "// - verilator lint_off",
        "// alpha*x * / wire y;\\ .",
    ]


def test_every_networks_equation_is_spelt_out():
    for source in (zhang, *(network.flow for network in NETWORKS.values())):
        written = "\n".join(comment_lines(spelt_out(inspect.getdoc(source))))
        assert not re.search(r"\?|<[a-z ]+>|u[0-9a-f]{2,4}\b", written), written
    assert spelt_out("∇f ⊗ g") == "grad f <circled times> g"


PARTS = {
    "splitting": ("sequencer", "control_store", "lane", "projection", "integrator", "stop_test"),
    "active-set": ("input_stage", "engine", "multiplier"),
}
COMMENTS = {
    "splitting": ("minimize", "dw/dt", "SQ(", "// the coefficient for lane_0_b", "step 0: projection z"),
    "active-set": ("minimize", "SQ("),
}


@pytest.mark.parametrize("network", PARTS)
def test_a_core_reads_as_named_instances_and_wires(network, tmp_path):
    text, hardware = compiler("mpc-masses", network=network).generate("none", None)
    modules = re.findall(r"(?ms)^module \w+ (.*?)^endmodule", text)
    assert max(module.count("\n") for module in modules) < 1000
    assert len(set(modules)) == len(modules)
    top = modules[0]
    declared = re.findall(r"(?m)^  (?:\(\* keep \*\) )?(?:wire|reg) (?:signed )?(?:\[\S+ )?([^;=]+)", top)
    wires = [name.strip() for names in declared for name in names.split(",")]
    nameless = [name for name in wires if re.search(r"\$|^node|_term\b|_term_\d", name)]
    assert len(wires) > 50
    assert len(nameless) <= len(wires) / 10
    for kind in PARTS[network]:
        assert f"\n  mpc_masses_{kind} " in top
    for stated in COMMENTS[network]:
        assert stated in text
    (tmp_path / "core.v").write_text(text)
    assert lint(tmp_path / "core.v", hardware.top) == ""
