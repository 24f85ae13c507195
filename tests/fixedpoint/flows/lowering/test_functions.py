import numpy as np
import pytest

from optigate import Format
from optigate.fixedpoint.flows.lowering import function_units
from optigate.fixedpoint.flows.lowering.builder import Builder, Place
from optigate.graph.functions import Function
from optigate.reference.flows.simulate.step import Phase
from support import compute

# The function, and the integer bits of its argument and of its result.
UNITS = [
    (Function("exp"), 5, 6),
    (Function("log"), 6, 5),
    (Function("sin"), 4, 2),
    (Function("cos"), 9, 2),
    (Function("tanh"), 5, 2),
    (Function("power", -1.0), 5, 5),
    (Function("power", 0.5), 7, 5),
    (Function("power", -0.5), 4, 5),
    (Function("power", 0.2), 10, 4),
    (Function("power", -2.0), 4, 4),
]


@pytest.mark.parametrize(
    ("width", "rounding", "places"),
    [(10, "floor", 1.5), (18, "nearest", 1), (32, "even", 1), (44, "nearest", 1)],
)
@pytest.mark.parametrize(("function", "argument", "integer"), UNITS, ids=str)
def test_error_in_last_places_over_the_whole_range(function, argument, integer, width, rounding, places):
    source, result = Format(argument, width - argument), Format(integer, width - integer)
    if width <= 18:
        codes = np.arange(source.least, source.most + 1)
    else:
        random = np.random.default_rng(0)
        codes = random.integers(source.least, source.most, 60_000) >> random.integers(0, width, 60_000) * (
            np.arange(60_000) % 2
        )
    builder = Builder(rounding, False)
    x = builder.source(1, source)
    y = function_units.evaluate(builder, Place("y", Phase.SETUP), function, x, result, (-np.inf, np.inf))
    run, exact = compute(builder, [(x, source)], y, codes), function(source.real(codes)) / result.resolution
    inside, beyond = np.abs(exact) < result.most - 2, ~(np.abs(exact) < result.most + 3)
    assert inside.sum() > len(codes) / 8
    assert np.abs(run.codes[inside, 0] - exact[inside]).max() <= places
    assert not run.status[inside].any()
    assert (run.status[beyond] == 2).all()
