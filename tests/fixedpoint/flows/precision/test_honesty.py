"""A status of `converged` means a right answer. These tests look at the core's own status, before any judge."""

import numpy as np
import pytest
from flows import flow

from optigate import Parameter, Problem, Variable
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.problem.sampling import drawn_cases
from support import BALANCING, DATA, WALKING, needs_shared, x_error


def raw(solved, inputs=None):
    """The core's statuses, and the true errors of its answers."""
    cases = solved.checker.cases(inputs)
    runs = solved.run(cases, "fixed")
    return runs.status, solved.checker.oracle.answer_errors(cases, runs.x, solved.tolerance)


@pytest.mark.parametrize(
    "name", ["mpc-masses", "fractional-interior", pytest.param("portfolio-five-assets", marks=pytest.mark.slow)]
)
def test_unseen_inputs_inside_and_outside_the_designed_range(name):
    solved = flow(name)
    cases = drawn_cases(solved.problem.inputs, 40, seed=77)
    status, errors = raw(solved, cases)
    assert not status.any()
    assert errors.max() <= 1e-3
    for factor in (0.5, 1.5, 3, 100):
        status, errors = raw(solved, {key: rows * factor for key, rows in cases.items()})
        assert (errors[status == 0] <= 1e-3).all()
    assert (status == 2).all()


def test_a_stalled_state_is_not_converged():
    status, errors = raw(flow("mpc-masses", word=7, guard=0))
    assert (status[0], errors[0] > 1e-3) == (1, True)


def test_too_few_steps():
    result = flow("mpc-masses", step_limit=2).solve()[0]
    assert (result.status, result.steps) == ("step_limit", 2)


def test_crossed_bounds_are_infeasible_and_huge_ones_cost_nothing():
    samples = np.array([[1e20, 0.5], [0.3, 1e20], [0.2, 0.1]])
    boxed = Problem(
        minimize="(x - p)**2",
        subject_to="[x, -x] <= h",
        variables={"x": Variable()},
        parameters={"h": Parameter(size=2, samples=samples), "p": Parameter(samples=[2, -2, 1])},
    )
    solved = flow(boxed)
    assert [result.x[0] for result in solved.solve()] == pytest.approx([2, -2, 0.2], abs=2e-3)
    assert solved.word <= 18
    assert raw(solved, {"h": [0.1, -0.3], "p": 0})[0].tolist() == [4]


def test_blocks_threads_and_single_cases_give_the_same_bits():
    solved = flow("mpc-masses")
    emulator, threshold = solved.fixed.emulator, solved.fixed.threshold
    cases = drawn_cases(solved.problem.inputs, 70, seed=5)
    inputs = encode(emulator.program, {name: rows * np.geomspace(1, 30, 70)[:, None] for name, rows in cases.items()})
    together = emulator.run(inputs, 60, threshold, threads=2)
    assert len(set(together.status)) > 1
    for index, row in enumerate(inputs):
        alone = emulator.run(row[None], 60, threshold)
        for key in ("codes", "state", "status", "steps", "saturations"):
            assert (getattr(alone, key)[0] == getattr(together, key)[index]).all()


@needs_shared
@pytest.mark.parametrize("path", [WALKING, BALANCING], ids=lambda path: path.stem)
def test_robot_controllers_on_their_samples_and_on_mixtures(path):
    solved, data = flow(path), np.load(DATA / f"mpc/{path.stem}.npz")
    assert max(x_error(r.x, optimum) for r, optimum in zip(solved.solve(), data["x_star"], strict=True)) <= 1e-3
    random = np.random.default_rng(11)
    shares = np.vstack([random.dirichlet(np.full(30, weight), 200) for weight in (0.02, 0.1, 1)])
    status, errors = raw(solved, {name: shares @ data[name] for name in solved.problem.inputs})
    assert not status.any()
    assert errors.max() <= 1e-3
    assert solved.word <= 20  # At 18 bits, the search finds inputs of walking with an error of 1e-3.


def test_a_state_that_is_only_round_off_gets_the_range_of_its_terms():
    """With one bounded variable, `splitting` starts at rest: its state is a sum whose terms cancel."""
    tank = Problem(
        minimize="(level + 0.5 * pump - wanted)**2 + 0.01 * pump**2",
        variables={"pump": Variable(min=-1, max=1)},
        parameters={"level": Parameter(min=-4, max=4), "wanted": Parameter(min=-3, max=3)},
    )
    status, errors = raw(flow(tank), drawn_cases(tank.inputs, 40, seed=77))
    assert not status.any()
    assert errors.max() <= 1e-3


def test_a_code_beyond_the_declared_range_overflows():
    """A small negative price drifts too slowly for a stop test that was tried on prices from 0.1."""
    priced = Problem(
        minimize="(x[0] - a)**2 + c * x[1]",
        subject_to="x[0] <= x[1]",
        variables={"x": Variable(size=2, min=-1, max=1)},
        parameters={"a": Parameter(min=-1, max=1), "c": Parameter(min=0.1, max=1)},
    )
    status, errors = raw(flow(priced), {"a": [[-0.39]] * 3, "c": [[-0.01], [0.1], [1.0]]})
    assert status.tolist() == [2, 0, 0]
    assert errors[1:].max() <= 1e-3


def test_a_limit_may_leave_its_range_on_the_loose_side_only():
    limited = Problem(
        minimize="sum((x - wish)**2)",
        subject_to="x[0] + x[1] <= top",
        variables={"x": Variable(size=2)},
        parameters={"wish": Parameter(size=2, min=-4, max=4), "top": Parameter(min=0, max=1)},
    )
    status, errors = raw(flow(limited), {"wish": [[4, 3]] * 4, "top": [[0.5], [3], [1e20], [-0.5]]})
    assert status.tolist() == [0, 0, 0, 2]
    assert errors[:3].max() <= 1e-3
