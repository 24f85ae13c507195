"""The projection and proximal units in float64, in the emulator and in Verilog."""

import numpy as np
import pytest

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import Emulator, encode
from optigate.graph.algebra import concatenate, lift
from optigate.graph.nodes import Source
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.problem.terms import split_heights, with_heights
from optigate.reference.flows.networks import units
from optigate.reference.flows.simulate.float_solver import FloatSolver
from optigate.reference.flows.simulate.step import Register, Step, state
from support import quantise, rtl_failures, single_step

RANGING = units.Ranging.spanning(1.0, 2.0**-14)
PRECISION = Precision(word=18, guard=4, setup_word=18)
STAGES = 2


def cone(a, share, highest):
    return with_heights(*units.onto_cone(*split_heights(a, 3), RANGING, np.full(STAGES, share), highest=highest))


def in_ball(v, radius):
    return v * np.minimum(1, radius / np.maximum(np.linalg.norm(v, axis=-1, keepdims=True), 1e-300))


def in_cone(v, share, highest):
    """By a search for the best height, which shares no formula with the unit."""
    length, low, high = np.linalg.norm(v[..., :2], axis=-1), np.zeros(v.shape[:-1]), np.full(v.shape[:-1], highest)
    for _ in range(60):
        height = (low + high) / 2
        rising = (1 - share) * (height - v[..., 2]) > share * np.maximum(length - height, 0)
        low, high = np.where(rising, low, height), np.where(rising, height, high)
    return np.concatenate([in_ball(v[..., :2], height[..., None]), height[..., None]], axis=-1)


def least(cost, v):
    """The minimiser of cost(z) + ½(z - v)², by bisection on its slope."""
    low, high = v - 2, v + 2
    for _ in range(50):
        z = (low + high) / 2
        rising = (cost(z + 1e-7) - cost(z - 1e-7)) / 2e-7 + z - v > 0
        low, high = np.where(rising, low, z), np.where(rising, z, high)
    return z


def huber(z):
    return np.where(np.abs(z) < 0.25, z**2, 0.5 * np.abs(z) - 0.0625)


# The unit of (a, b), what it should give, its error for inputs up to 1 with a word of 18 bits, and its cycles.
UNITS = {
    "ball": (
        lambda a, b: units.onto_ball(a, 3, 0.25 + 0.25 * b[::3]),
        lambda v, b: in_ball(v, 0.25 + 0.25 * b),
        14,
        24,
    ),
    "small ball": (lambda a, b: units.onto_small_ball(a, 3, b[::3], RANGING), in_ball, 14, 39),
    "cone": (lambda a, b: cone(a, 0.5, np.inf), lambda v, b: in_cone(v, 0.5, 9.0), 14, 41),
    "weighted, cut cone": (lambda a, b: cone(a, 0.125, 0.5), lambda v, b: in_cone(v, 0.125, 0.5), 14, 40),
    "1-norm": (lambda a, b: units.shrink(a, -b, b), lambda v, b: least(lambda z: b * np.abs(z), v), 19, 6),
    "hinge": (lambda a, b: units.shrink(a, 0 * b, b), lambda v, b: least(lambda z: b * np.maximum(z, 0), v), 19, 6),
    "huber": (lambda a, b: units.huber_shrink(a, b, lift(0.25)), lambda v, b: least(lambda z: b * huber(z), v), 16, 6),
}


def points():
    """Vectors of every length from the apex up, and those on the boundaries and the axis, with a radius for each."""
    random = np.random.default_rng(0)
    v = random.uniform(-1, 1, (2000, STAGES, 3)) * 2 ** random.uniform(-18, 3, (2000, STAGES, 1)).clip(None, 0)
    b = random.uniform(0, 1, (2000, STAGES, 1)) ** 4
    special = [(0, 0, 0), (0, 0, 1), (0, 0, -1), (0.6, 0.8, 1), (0.6, -0.8, -1), (0.3, 0.4, 0.5), (1, 0, 0), (-1, 1, 1)]
    v[: len(special), 0] = special
    v[: len(special), 1] = np.array(special) * 2.0**-9
    b[: len(special)] = np.array([0, 1, 0, 1, 0.5, 1, 1, 0])[:, None, None]
    return v, b


def as_cases(v, b):
    return {"a": v.reshape(len(v), -1), "b": np.repeat(b, 3, axis=2).reshape(len(v), -1)}


@pytest.mark.parametrize("name", UNITS)
def test_a_unit_in_float64_and_the_emulator(name):
    unit, exact, bits, cycles = UNITS[name]
    v, b = points()
    cases = as_cases(v, b)
    expected = exact(v, b).reshape(len(v), -1)
    step = single_step(unit, 3 * STAGES)
    assert FloatSolver(step).solve(cases, 1, 0.0).x == pytest.approx(expected, abs=RANGING.floor / 4 + 1e-7)
    program = quantise(step, cases, 1, PRECISION)
    runs = Emulator(program).run(encode(program, cases), 1, 0)
    assert np.abs(runs.x - expected).max() <= 2.0**-bits
    assert Schedule.of(program, Budget(64)).cycles_per_step <= cycles


@pytest.mark.slow
def test_all_units_in_verilog_on_four_shared_multipliers(tmp_path):
    cases = as_cases(*points())
    units_of = [unit for unit, *_ in UNITS.values()]
    a, b = (Source("parameter", name, 3 * STAGES) for name in "ab")
    x, y = state("x", a.size), state("y", a.size * len(UNITS))
    registers = Register(x, a, x), Register(y, lift(np.zeros(y.size)), concatenate([unit(x, b) for unit in units_of]))
    program = quantise(Step(inputs=(a, b), registers=registers, residuals=(y,), answer=y), cases, 1, PRECISION)
    assert Schedule.of(program, Budget(4)).multipliers <= 4
    assert rtl_failures(program, {key: rows[:40] for key, rows in cases.items()}, 1, Budget(4), tmp_path) == []


def test_a_fine_tolerance_fits_the_widest_slot():
    ranging = units.Ranging.spanning(1.0, 2.0**-26)
    v, b = points()
    cases = as_cases(v, b)
    step = single_step(lambda a, b: units.onto_small_ball(a, 3, b[::3], ranging), 3 * STAGES)
    program = quantise(step, cases, 1, Precision(word=31, guard=12, setup_word=35))
    runs = Emulator(program).run(encode(program, cases), 1, 0)
    assert np.abs(runs.x - in_ball(v, b).reshape(len(v), -1)).max() <= 2.0**-26
