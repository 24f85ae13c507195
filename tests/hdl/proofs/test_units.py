"""The rounding, saturation and projection units of real cores, for all operands, against their definitions."""

from dataclasses import replace
from functools import cache

import pytest
from amaranth import Const, Module, Signal
from prover import prove, seeded

from optigate.hdl import verilog
from optigate.hdl.block import Block
from optigate.hdl.flows.schedule.tasks import Unit
from optigate.hdl.flows.units.kernels import Adder, Projection, shape_for
from support import compiler

pytestmark = pytest.mark.slow

# What makes `r` the rounded value of `total`, where `rest` is total - r * ONE. To nearest, the half is an operand.
ROUNDINGS = {
    "floor": "rest >= 0 && rest < ONE",
    "nearest": "rest >= 0 && rest < ONE",
    "zero": "total >= 0 ? rest >= 0 && rest < ONE : rest <= 0 && rest > -ONE",
    "even": "2 * rest < ONE && 2 * rest > -ONE || (2 * rest == ONE || 2 * rest == -ONE) && !r[0]",
}
WIDE = "signed [79:0]"


def number(value):
    return f"({'-' * (value < 0)}80'sd{abs(value)})"


def real_units():
    """Each distinct kernel of two cores, with the shapes of its operands."""
    found = {}
    for flow in (compiler("mpc-masses", network="splitting"), compiler("fractional-interior")):
        for unit in flow.schedule.tasks:
            if isinstance(unit, Unit) and (isinstance(unit.kernel, Projection) or getattr(unit.kernel, "finish", None)):
                columns = zip(*unit.rows, strict=True)
                shapes = [shape_for(*flow.schedule.mapping.slots.hull(list(column))) for column in columns]
                found.setdefault(
                    (unit.kernel.describe(), repr(unit.kernel)[:11], max(s.width for s in shapes)),
                    (unit.kernel, shapes),
                )
    return list(found.values())


def in_every_mode(units):
    """Also the widest adder that both rounds and saturates, with each rounding and each way to overflow."""
    both = [unit for unit in units if "rounded" in unit[0].describe() and "saturates" in unit[0].describe()]
    kernel, shapes = max(both, key=lambda unit: unit[0].bounds[1])
    modes = [{"rounding": rounding, "wrap": wrap} for rounding in ROUNDINGS for wrap in (False, True)]
    modes.append({"least": 0})
    return units + [
        (replace(kernel, finish=replace(kernel.finish, alarms=(True, True), **mode)), shapes) for mode in modes
    ]


def adder_rules(kernel):
    op = kernel.finish
    total = " ".join(
        f"{'+' if sign > 0 else '-'} {port}" for sign, port in zip(kernel.signs, kernel.ports, strict=False)
    )
    limited = f"q == (below ? {number(op.least)} : above ? {number(op.most)} : r)"
    wrapped = f"q >= {number(op.least)} && q <= {number(op.most)} && ((q - r) & {number(op.most - op.least)}) == 0"
    return f"""
  localparam {WIDE} ONE = {number(1 << op.drop)};
  (* anyconst *) wire signed [69 - {op.drop}:0] r;
  wire {WIDE} total = 80'sd0 {total}, rest = total - r * ONE;
  wire below = r < {number(op.least)}, above = r > {number(op.most)};
  wire possible = total >= {number(kernel.bounds[0])} && total <= {number(kernel.bounds[1])};
  always @* if (possible && ({ROUNDINGS[op.rounding]})) begin
    assert ({wrapped if op.wrap else limited});
    assert (flag == (below && {int(op.alarms[0])} || above && {int(op.alarms[1])}));
  end"""


def projection_rules(kernel):
    """A side that the unit leaves out is one that the analysis has shown x never to pass."""
    given = ["lower <= upper", *["x >= lower"] * (not kernel.below), *["x <= upper"] * (not kernel.above)]
    return f"""
  always @* if ({" && ".join(given)}) begin
    assert (q >= lower && q <= upper);
    assert (q == x || q == lower && x < lower || q == upper && x > upper);
  end"""


def checked_unit(index, kernel, shapes):
    """The unit's Verilog, and a module that checks it."""
    outside = Module()
    block = Block(outside, kernel.kind, kernel.describe())
    operands = [block.take(port, Signal(shape)) for port, shape in zip(kernel.ports, shapes, strict=False)]
    value, flag = kernel.build(block.m, operands)
    result = block.give("q", Signal(value.shape()))
    block.m.d.comb += [result.eq(value), block.give("flag", Signal()).eq(Const(0) if flag is None else flag)]
    outside._MustUse__silence = True
    lines = [f"module check_{index};", "  wire flag;"]
    ports = {**{operand.name: operand for operand in operands}, "q": result}
    for name, signal in ports.items():
        free = "(* anyconst *) " * (name != "q")
        lines.append(f"  {free}wire {'signed ' * signal.shape().signed}[{len(signal) - 1}:0] {name}_bits;")
        lines.append(f"  wire {WIDE} {name} = {name}_bits;")
    lines.append(f"  unit_{index} unit (.flag(flag), {', '.join(f'.{name}({name}_bits)' for name in ports)});")
    lines.append(adder_rules(kernel) if isinstance(kernel, Adder) else projection_rules(kernel))
    return verilog.module(block, f"unit_{index}") + "\n".join(lines) + "\nendmodule\n"


@cache
def all_units():
    units = in_every_mode(real_units())
    assert {type(kernel) for kernel, _ in units} == {Adder, Projection}
    instances = "".join(f"  check_{index} check_{index} ();\n" for index in range(len(units)))
    return (
        "".join(checked_unit(index, *unit) for index, unit in enumerate(units)) + f"module top;\n{instances}endmodule\n"
    )


def test_every_unit_meets_its_definition(tmp_path):
    assert prove(all_units(), "top", 1, tmp_path) == "PASS"


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        pytest.param(r"\|total\[(\d+):0\]", r"|total[\1:1]", id="rounding ignores the lowest bit"),
        pytest.param(r"assign above = .*;", "assign above = 1'b0;", id="no saturation upwards"),
        pytest.param(r"\? upper :", "? upper - 1'b1 :", id="a projection falls short"),
    ],
)
def test_a_seeded_fault_fails(pattern, replacement, tmp_path):
    assert prove(seeded(all_units(), pattern, replacement), "top", 1, tmp_path) == "FAIL"
