"""How a candidate does on the cases that `auto` compares all candidates on."""

from __future__ import annotations

from dataclasses import dataclass

from optigate.problem.model import Cases, count
from optigate.problem.sampling import drawn_cases, join
from optigate.reference.oracle.oracle import typical_cases
from optigate.support.runs import Status

from .candidate import Candidate
from .core import cycles_of
from .request import Request

MOST_FAILED = 0.01  # The share of feasible draws that a core may leave unsolved, and still be fit for use.
_SEED = 5  # Apart from the seeds that the candidates are tuned on.


@dataclass(frozen=True, order=True)
class Standing:
    """The lower is the better, field by field.

    Attributes:
        wrong: The answers that were wrongly called converged.
        unsolved: The cases with an optimum that were not solved, beyond the few that may be.
        too_large: Whether the board cannot hold the core.
        late: Whether its slowest known case misses the deadline.
        silent: Whether it meets most infeasible cases without saying so.
        area: Its size if it keeps a deadline, and else 0.
        cycles: The most that a case took.
    """

    wrong: int
    unsolved: int
    too_large: bool
    late: bool
    silent: bool
    area: int
    cycles: int

    @property
    def sound(self) -> bool:
        """Whether only a quicker core, or a smaller one that keeps the deadline, can beat this one."""
        return not (self.wrong or self.unsolved or self.too_large or self.silent)

    def why_behind(self, leader: Standing) -> str:
        if self.wrong > leader.wrong:
            return f"is wrong on {self.wrong} of the cases that were tried"
        if self.unsolved > leader.unsolved:
            return "solves fewer of the cases that were tried"
        if self.too_large > leader.too_large:
            return "does not fit the board"
        if self.late > leader.late:
            return f"misses the deadline, with {self.cycles:,} cycles at worst"
        if self.silent > leader.silent:
            return "does not say which cases are infeasible"
        if self.area > leader.area:
            return f"is larger: about {self.area:,} LUTs, counting its DSPs, against {leader.area:,}"
        return f"takes {self.cycles:,} cycles at worst, against {leader.cycles:,}"


def race_cases(request: Request) -> Cases:
    """The typical cases, and as many fresh draws."""
    checker = request.checker
    typical = typical_cases(request.problem, checker.oracle)
    return join(typical, drawn_cases(checker.drawn_from, count(typical), _SEED)) if checker.drawn_from else typical


def standing_of(candidate: Candidate, cases: Cases) -> Standing:
    """The answers are the bare solver's, so that a missed deadline does not count as a failure to solve."""
    runs = candidate.bare.core.run(cases)
    late = candidate.missed_deadline is not None
    verdicts = candidate.checker.verdicts(cases, runs)
    infeasible = ~verdicts.feasible & ~verdicts.unchecked
    reported = infeasible & (runs.status == Status.INFEASIBLE)
    return Standing(
        wrong=int(verdicts.wrong.sum()),
        unsolved=max(int(verdicts.unsolved.sum()) - int(MOST_FAILED * verdicts.feasible.sum()), 0),
        too_large=not candidate.fits,
        late=late,
        silent=bool(2 * reported.sum() < infeasible.sum()),
        area=candidate.cost.area if candidate.cycles_needed and not late else 0,
        cycles=candidate.cycles_needed or int(cycles_of(runs).max()),
    )
