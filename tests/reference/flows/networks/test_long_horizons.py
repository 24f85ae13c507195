"""`splitting` on problems with stages, where two sweeps take the place of its dense matrix."""

import numpy as np
import pytest

import optigate
from optigate.graph.nodes import Feedback
from support import DATA, compiler, needs_shared, tiered


def cart(horizon):
    state = optigate.Parameter(value=[1, 0, 0, 0], min=[-1.5, -0.2, -0.2, -0.2], max=[1.5, 0.2, 0.2, 0.2])
    A = np.eye(4) + 0.2 * np.array([[0, 1, 0, 0], [-1, -0.2, 1, 0], [0, 0, 0, 1], [1, 0, -2, -0.2]])
    limits = {"u_min": -0.5, "u_max": 0.5, "y_min": -2, "y_max": 2}
    return optigate.mpc(A, [0, 0.2, 0, 0], horizon=horizon, state=state, samples=10, **limits)


@pytest.mark.slow
def test_a_step_takes_time_in_proportion_to_the_horizon():
    short, long = (compiler(cart(horizon), network="splitting") for horizon in (40, 80))
    assert any(isinstance(node, Feedback) for node in long.plan.step.phases)
    assert long.solve()[0].status == "converged"
    assert 1.5 < long.schedule.cycles_per_step / short.schedule.cycles_per_step < 2.3
    assert long.cost.luts < 1.5 * short.cost.luts


@pytest.mark.slow
def test_the_verilog_of_a_sweep_equals_the_emulator(tmp_path):
    assert optigate.Design(cart(40), network="splitting").build(tmp_path).verify().passed


MOST_CYCLES = {"chain-25": 60_000, "lane": 12_000, "chain-50": 120_000}


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", tiered(MOST_CYCLES, large=["chain-50"]))
def test_the_long_controllers_by_their_own_status(name):
    core = compiler(DATA / f"long/{name}.toml")
    data = np.load(DATA / f"long/{name}.npz")
    runs = core.core.run(core.checker.cases({key: data[key] for key in core.problem.inputs}))
    wanted = data["U_star"].reshape(100, -1)
    feasible = ~np.isnan(wanted[:, 0])
    assert runs.status.tolist() == np.where(feasible, 0, 4).tolist()
    assert core.checker.distances(runs.x[feasible], wanted[feasible]).max() <= core.tolerance
    assert runs.worst_cycles <= MOST_CYCLES[name]
