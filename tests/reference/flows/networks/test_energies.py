"""Each paper's energy falls along its continuous network's path, on that paper's examples."""

import pytest
from paper_energies import ROUND_OFF, TRIALS, energies, rise, tracking_energy, worst_rise

PAIRS = [
    pytest.param(network, name, marks=[pytest.mark.slow] if index else [])
    for network, trial in TRIALS.items()
    for index, name in enumerate(trial.examples)
]


@pytest.mark.parametrize(("network", "name"), PAIRS)
def test_the_energy_never_rises(network, name):
    assert worst_rise(name, network) < ROUND_OFF


@pytest.mark.parametrize("options", [{"shape": "quadratic"}, {"shape": "huber"}])
def test_each_penalty_shape_has_its_own_energy(options):
    assert worst_rise("penalty-linear-program", "penalty", **options) < ROUND_OFF


def test_the_energy_falls_through_the_sigmoid():
    assert worst_rise("portfolio-five-assets", "penalty", bounds="sigmoid", penalty=100.0) < ROUND_OFF


def test_the_energy_of_the_zhang_network_never_rises():
    energy = tracking_energy()
    assert rise(energy) < ROUND_OFF
    assert energy[-1] < 1e-8 * energy[0]


def test_the_lagrangian_network_has_no_falling_energy_where_the_objective_is_not_convex():
    (energy,) = energies("gaussian-on-a-line", "lagrangian", stop=30)
    assert rise(energy) > 0.1
