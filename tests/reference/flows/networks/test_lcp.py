from itertools import product

import numpy as np
import pytest
from scipy import sparse

from optigate import Design, OptigateError, Parameter, lcp
from support import design, problem, x_error

NETWORKS = ["complementarity", "xia-wang"]


def enumerated(q, M):
    """Every solution, from each choice of the entries that are positive."""
    found = []
    for basis in map(np.array, product([False, True], repeat=len(q))):
        block = M[np.ix_(basis, basis)]
        if not basis.any() or np.linalg.matrix_rank(block) == basis.sum():
            z = np.zeros(len(q))
            z[basis] = np.linalg.solve(block, -q[basis])
            found += [z] if min(z.min(), (M @ z + q).min()) > -1e-9 else []
    return found


def monotone(seed):
    """A definite, singular or zero symmetric part, with a skew part, at some scale. It has a solution by design."""
    random = np.random.default_rng(seed)
    size = 2 * random.integers(1, 4)
    root = random.normal(size=(size, [size, size // 2, 0][seed % 3]))
    skew = random.normal(size=(size, size))
    M = (root @ root.T + skew - skew.T) * 10.0 ** random.integers(-1, 2)
    positive = random.permutation(size) < max(2, size - 2)
    values = random.uniform(0.5, 2, size)
    return values * ~positive * np.abs(M).max() - M @ (values * positive), M


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_monotone_problems_agree_with_enumeration(seed, network):
    q, M = monotone(seed)
    result = Design(lcp(q, M), network=network).solve()[0]
    assert result.status == "converged"
    assert not result.local
    assert min(x_error(result.x, z) for z in enumerated(q, M)) <= 1e-3


def test_a_file_with_q_as_the_input():
    core = design("contact-forces")
    q = np.random.default_rng(5).uniform(-1, 1, (20, 3))
    results = core.solve({"q": q})
    assert core.network == "complementarity"
    assert {result.status for result in results} == {"converged"}
    assert all(result.details["proven_unique"] for result in results)
    for row, result in zip(q, results, strict=True):
        assert x_error(result.x, enumerated(row, core.problem.constants["M"])[0]) <= 1e-3


def test_a_matrix_that_is_not_monotone():
    result = Design(lcp([-1, -4], sparse.csr_array([[1.0, 0.0], [3.0, 1.0]]))).solve()[0]
    assert result.status == "converged"
    assert x_error(result.x, [1, 1]) <= 1e-3


@pytest.mark.slow
def test_the_matrix_as_an_input():
    M = np.array([[2.0, 1.0], [-1.0, 1.0]])
    core = Design(lcp([-1, 0.1], Parameter(value=M, min=M - 0.2, max=M + 0.2)))
    assert x_error(core.solve({"M": M + 0.1})[0].x, enumerated(np.array([-1, 0.1]), M + 0.1)[0]) <= 1e-3


def test_a_problem_without_a_solution_is_infeasible():
    assert Design(lcp([-1, -1], [[0, 1], [-1, 0]])).solve()[0].status == "infeasible"


@pytest.mark.parametrize(
    ("head", "variable", "message"),
    [
        ('complementarity = "z**2 - 1"', "size = 2", "complementarity: .*linear"),
        ('complementarity = "sum(z) - 1"', "size = 2", "each of the variable's 2, and has 1"),
        ('complementarity = "z - w"', "size = 2", "complementarity: unknown name 'w'"),
        ('complementarity = "z - 1"\nminimize = "z"', "", "leave out 'minimize'"),
        ('complementarity = "z - 1"', "max = 3", "none above"),
        ("complementarity = 3", "", "expression in quotes"),
    ],
)
def test_a_wrong_file_is_refused(head, variable, message, tmp_path):
    with pytest.raises(OptigateError, match=message):
        problem(f"{head}\n[variables]\nz = {{ {variable} }}", tmp_path)


def test_wrong_shapes_are_refused():
    with pytest.raises(OptigateError, match="M: expected 2 rows and 2 columns"):
        lcp([1, 2], np.eye(3))
    with pytest.raises(OptigateError, match="q: expected a vector"):
        lcp(np.eye(2), np.eye(2))
