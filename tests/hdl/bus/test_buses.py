from pathlib import Path

import pytest

from optigate.problem.sampling import drawn_cases
from optigate.tb.simulator import Simulation
from support import design, lint

HERE = Path(__file__).parent
slow = pytest.mark.slow


def masses(network, word=None):
    return design("mpc-masses", network=network, **({"word": word} if word else {}))


@pytest.mark.parametrize(
    ("bus", "network", "word"),
    [
        ("axi-lite", "splitting", None),
        pytest.param("axi-stream", "splitting", 34, marks=slow),
        ("axi-stream", "active-set", None),
        pytest.param("spi", "active-set", None, marks=slow),
        pytest.param("wishbone", "splitting", None, marks=slow),
    ],
)
def test_a_bus_equals_the_emulator_and_survives_abuse(bus, network, word, tmp_path):
    built = masses(network, word).build(tmp_path / "core", bus=bus)
    assert lint(built.verilog, built.top) == ""
    vectors = {"OPTIGATE_VECTORS": str(built.folder / "bench/vectors.json")}
    simulation = Simulation(tmp_path, [built.verilog], built.top)
    assert simulation.run("optigate.tb.equivalence", vectors) == []
    assert simulation.run("bus_checks", vectors, [HERE]) == []


@slow
def test_verify_drives_spi_in_icarus(tmp_path):
    built = design("fractional-interior").build(tmp_path, bus="spi")
    assert built.verify(drawn_cases(built.problem.inputs, 2, seed=4), simulator="icarus").passed
