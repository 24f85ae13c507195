"""Seeded, awkward QPs, with their optima straight from DAQP."""

from dataclasses import dataclass

import daqp
import numpy as np

import optigate
from optigate import Parameter, Variable
from optigate.support.runs import Status

KINDS = ("constant", "equality", "hessian", "rows")
_UNLIMITED = 1e30
_EQUALITY = 5  # DAQP's mark for a row that always holds.


@dataclass(frozen=True)
class RandomQP:
    """Minimise ½x'(P + diag(d))x + q'x with |x| <= 2 and G x <= h. The `kind` adds an equality, d, or a row a'x <= 1.

    G has small whole entries, which give ties, and among its rows a duplicate, an opposite, a sum of two and a zero.
    """

    kind: str
    P: np.ndarray
    G: np.ndarray

    @staticmethod
    def of(seed):
        random = np.random.default_rng(seed)
        size = int(random.integers(2, 7))
        root = random.integers(-2, 3, (size, size))
        rows = random.integers(-2, 3, (int(random.integers(2, 7)), size))
        awkward = [2 * rows[0], -rows[1], rows[0] + rows[1], 0 * rows[0]]
        return RandomQP(KINDS[seed % len(KINDS)], root @ root.T + np.eye(size), random.permutation([*rows, *awkward]))

    @property
    def ranges(self):
        """Each parameter's size, least and greatest value."""
        size = len(self.P)
        extra = {"equality": {"b": (1, -2, 2)}, "hessian": {"d": (size, 0, 4)}, "rows": {"a": (size, -2, 2)}}
        return {"q": (size, -8, 8), "h": (len(self.G), -1, 3), **extra.get(self.kind, {})}

    @property
    def problem(self):
        more = {"equality": ["sum(x) == b[0]"], "rows": ["a @ x <= 1"]}
        return optigate.Problem(
            name="random",
            minimize="0.5 * x @ P @ x + q @ x" + " + 0.5 * sum(d * x**2)" * (self.kind == "hessian"),
            subject_to=["G @ x <= h", *more.get(self.kind, [])],
            variables={"x": Variable(size=len(self.P), min=-2, max=2)},
            constants={"P": self.P, "G": self.G},
            parameters={name: Parameter(size=n, min=low, max=high) for name, (n, low, high) in self.ranges.items()},
        )

    def cases(self, number):
        """Every other case has whole numbers, so that rows tie, and meet in degenerate corners."""
        random = np.random.default_rng(99)
        cases = {name: random.uniform(low, high, (number, n)) for name, (n, low, high) in self.ranges.items()}
        for rows in cases.values():
            rows[::2] = np.round(rows[::2])
        return cases

    def _optimum(self, case):
        size = len(self.P)
        rows = [(row, -_UNLIMITED, limit) for row, limit in zip(self.G, case["h"], strict=True)]
        if self.kind == "equality":
            rows.append((np.ones(size), case["b"][0], case["b"][0]))
        if self.kind == "rows":
            rows.append((case["a"], -_UNLIMITED, 1))
        if any(not row.any() and upper < 0 for row, _, upper in rows):
            return Status.INFEASIBLE, np.full(size, np.nan)
        rows = [(row, -2, 2) for row in np.eye(size)] + [row for row in rows if row[0].any()]
        matrix, lower, upper = (np.array(part, dtype=float) for part in zip(*rows, strict=True))
        sense = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
        hessian = self.P + np.diag(case.get("d", np.zeros(size)))
        x, _, flag, _ = daqp.solve(hessian, case["q"].copy(), matrix, upper, lower, sense, primal_tol=1e-9)
        return {1: Status.CONVERGED, -1: Status.INFEASIBLE}[flag], x

    def optima(self, cases):
        """The statuses and the answers."""
        found = [self._optimum({name: rows[i] for name, rows in cases.items()}) for i in range(len(cases["q"]))]
        return np.array([status for status, _ in found]), np.array([x for _, x in found])
