"""What several test files share."""

import json
import subprocess
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import optigate
from optigate.fixedpoint.flows.analysis.prepare import prepare
from optigate.fixedpoint.flows.analysis.sizing import Analysis
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.fixedpoint.flows.lowering.lowering import lower
from optigate.fixedpoint.flows.program import Port, Program, State
from optigate.graph.algebra import lift
from optigate.graph.nodes import Source
from optigate.hdl.flows.generate import flow_hardware, flow_logic
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.generate import package
from optigate.hdl.interface import Interface
from optigate.methods.choice import compiler_for
from optigate.readers.examples import examples
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Register, Step, state
from optigate.tb.expectations import Expectations
from optigate.tb.simulator import Simulation, verilator_environment
from optigate.tb.vectors import Vectors

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"
WALKING, BALANCING = DATA / "mpc/walking.toml", DATA / "mpc/balancing.toml"
EXAMPLES = list(examples())
needs_shared = pytest.mark.skipif(not DATA.is_dir(), reason="the public problems in ../shared are absent")


def tiered(names, slow=(), large=()):
    """The `names` as a test's parameters, with those that cost too much for `make test` or for CI marked so."""
    assert {*slow, *large} <= set(names)
    marks = dict.fromkeys(slow, pytest.mark.slow) | dict.fromkeys(large, pytest.mark.large)
    return [pytest.param(name, marks=marks.get(name, ())) for name in names]


def shared_json(name):
    return json.loads((SHARED / name).read_text()) if (SHARED / name).exists() else []


@cache
def design(source, **choices):
    return optigate.Design(source, **choices)


def flow_design(source, **choices):
    """The design of a QP on a flow, where `auto` might choose the active-set engine."""
    return design(source, network="splitting", **choices)


@cache
def compiler(source, board=None, **choices):
    """The stages behind a design, for tests that look inside them."""
    return compiler_for(source, choices, board)


def released(which, folder):
    """`folder`, filled with what the "first" or the "second" release wrote."""
    with tarfile.open(ROOT / f"tests/product/{which}-release.tar.xz") as archive:
        for member in (member for member in archive if member.isfile()):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def problem(text, folder):
    (folder / "problem.toml").write_text(text, encoding="utf-8")
    return optigate.load(folder / "problem.toml")


def x_error(x, optimum):
    return np.abs(np.subtract(x, optimum)).max() / max(1, np.abs(optimum).max())


def compute(builder, inputs, result, codes):
    """The emulator's run of the operations in `builder`. `inputs` pairs each source with its format."""
    idle = builder.source(1, form := optigate.Format(2, 0)).slots
    program = Program(
        low=builder.low,
        high=builder.high,
        operations=tuple(builder.operations),
        inputs=tuple(
            Port(name="a", format=f, slots=value.slots, accepts=np.array([[f.least], [f.most]])) for value, f in inputs
        ),
        states=(State(name="idle", format=form, slots=idle, start=np.array([0]), update=idle),),
        residuals=(),
        answer=Port(name="y", format=builder.format(result), slots=result.slots),
        slack=np.arange(0),
        pivots=np.arange(0),
        threshold=form,
    )
    return Emulator(program).run(np.array(codes, dtype=np.int64).reshape(len(codes), -1), 1, 0)


def single_step(operation, size=5):
    """A step whose answer is `operation` of the parameters a and b, with a taken from a state."""
    a, b = (Source("parameter", name, size) for name in "ab")
    x, y = state("x", size), state("y", size)
    registers = Register(x, a, x), Register(y, lift(np.zeros(size)), operation(x, b))
    return Step(inputs=(a, b), registers=registers, residuals=(y,), answer=y)


def quantise(step, cases, steps, precision):
    """The program of a hand-written step, sized on `steps` steps of `cases`."""
    step = prepare(step)
    observed = FloatSolver(step).observe(cases, steps, 0.0)
    return lower(Analysis(step, {}, observed), precision, 1e-3).program


def lint(source, top):
    """What Verilator objects to in a file, with all its warnings on."""
    command = ["verilator", "--lint-only", "-Wall", "--top-module", top, source.name]
    ran = subprocess.run(command, cwd=source.parent, env=verilator_environment(), capture_output=True, text=True)
    return ran.stderr or ("failed" if ran.returncode else "")


def rtl_failures(program, cases, steps, budget, folder, simulator="verilator"):
    """What cocotb finds when the program's Verilog runs the cases and the exercises."""
    interface = Interface.of("graph", program, {"y": (len(program.answer.slots),)}, steps, 1, 0)
    schedule = Schedule.of(program, budget)
    text, hardware = package(flow_logic(schedule, interface), flow_hardware(schedule, interface))
    expect, codes = Expectations(Emulator(program), interface, hardware.cycles), encode(program, cases)
    listed = tuple(expect.cases(codes) + expect.exercises(codes))
    Vectors(interface=interface, bus=hardware.bus, probes=hardware.probes, cases=listed).save(folder / "vectors.json")
    (folder / "graph.v").write_text(text)
    simulation = Simulation(folder, [folder / "graph.v"], hardware.top, simulator=simulator)
    return simulation.run("optigate.tb.equivalence", {"OPTIGATE_VECTORS": str(folder / "vectors.json")})
