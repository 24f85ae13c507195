"""A linear plant in discrete time, from matrices or from a system of python-control or SciPy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optigate.problem.declarations import numbers, positive
from optigate.problem.tensor import describe
from optigate.support.arrays import Floats, power_of_two
from optigate.support.errors import OptigateError, located

from .draft import Draft, Term
from .modes import balanced, reached


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace:
    """x⁺ = A x + B u and y = C x + D u, one sample every `period` seconds if that is known.

    `hold` turns a term of the equation as it was given, which may be continuous, into a term of this one.
    A plant that is `realised` from a transfer function has states that mean nothing to its user.
    """

    transition: Term
    drive: Term
    C: Floats
    D: Floats
    hold: Floats
    period: float | None = None
    realised: bool = False

    @property
    def A(self) -> Floats:
        return self.transition.value

    @property
    def B(self) -> Floats:
        return self.drive.value

    @property
    def varies(self) -> bool:
        """Whether A or B changes at run time. They are then here at the parameters' own values."""
        return bool(self.transition.text or self.drive.text)

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.C)

    def in_output_units(self, samples: int) -> StateSpace:
        """With each state scaled by the most that it moves an output in so many samples, so one format suits all."""
        seen, effect = self.C, np.abs(self.C).max(axis=0)
        for _ in range(max(samples, self.states)):
            seen = seen @ self.A
            effect = np.maximum(effect, np.abs(seen).max(axis=0))
        scale = power_of_two(np.where(effect > 0, effect, 1.0))[:, None]
        a, b = Term.fixed(scale * self.A / scale.T), Term.fixed(scale * self.B)
        return replace(self, transition=a, drive=b, C=self.C / scale.T, hold=scale * self.hold / scale.T)

    def columns(self, value: ArrayLike) -> Floats:
        """`value` as a matrix with a row for each state. A vector is one column."""
        return _with_rows(Term.fixed(numbers(value)), self.states).value


def _with_rows(term: Term, states: int) -> Term:
    shape = term.value.shape
    if len(shape) > 2 or (shape or (1,))[0] != states:
        raise OptigateError(f"expected a matrix that fits {states} states, found {describe(shape[:2])}")
    return term.reshaped((states, term.value.size // states))


def matrix_of(value: ArrayLike, rows: int, columns: int) -> Floats:
    """`value` with this shape. A vector may stand for one row or column, and 0 for a matrix of zeros."""
    given = numbers(value)
    if given.size == 1 and not given.any():
        return np.zeros((rows, columns))
    if np.squeeze(given).shape != tuple(extent for extent in (rows, columns) if extent != 1):
        raise OptigateError(f"expected {describe((rows, columns))}, found {describe(given.shape[:2])}")
    return given.reshape(rows, columns)


def is_system(given: Any) -> bool:
    return hasattr(given, "dt")


def state_space(draft: Draft, A: Any, B: Any, C: Any, D: Any, zoh: float | None) -> StateSpace:
    """The plant with these matrices, or of the system `A`. A continuous one is held for `zoh` seconds a sample."""
    if is_system(A):
        return _of_system(draft, A, B, C, D, zoh)
    if B is None:
        raise OptigateError("give the matrices A and B, or a system of python-control or SciPy")
    with located("A"):
        a = draft.term(A)
        states = len(np.atleast_2d(a.value))
        if np.atleast_2d(a.value).shape != (states, states):
            raise OptigateError(f"expected a square matrix, found {describe(a.value.shape[:2])}")
    with located("B"):
        b = _with_rows(draft.term(B), states)
    with located("C"):
        c = np.eye(states) if C is None else np.atleast_2d(numbers(C))
        if c.shape[1:] != (states,):
            raise OptigateError(f"expected a matrix that fits {states} states, found {describe(c.shape[:2])}")
    with located("D"):
        d = matrix_of(0 if D is None else D, len(c), b.value.shape[1])
    plant = StateSpace(transition=a.reshaped((states, states)), drive=b, C=c, D=d, hold=np.eye(states))
    return plant if zoh is None else _sampled(plant, positive(zoh, "zoh"))


def _of_system(draft: Draft, system: Any, B: Any, C: Any, D: Any, zoh: float | None) -> StateSpace:
    if B is not None:
        raise OptigateError("B: the system has its own")
    if system.dt and zoh is not None:
        raise OptigateError("zoh: the system is discrete already")
    if not system.dt and zoh is None:  # SciPy marks a continuous system with None, and python-control with 0.
        raise OptigateError("the system is continuous; give its sampling period in seconds as zoh")
    realised = not all(hasattr(system, name) for name in "ABCD")
    if realised and C is not None:
        raise OptigateError("C: a transfer function has its own outputs")
    a, b, c, d = _realisation(system) if realised else (system.A, system.B, system.C, system.D)
    if C is None:
        C, D = c, (d if D is None else D)
    plant = state_space(draft, a, b, C, D, zoh)
    timed = system.dt and system.dt is not True  # Both libraries mark an unknown period with True.
    return replace(plant, period=float(system.dt) if timed else plant.period, realised=realised)


def _realisation(system: Any) -> tuple[Floats, ...]:
    """A, B, C and D of a transfer function. With one input and output, that is its controller canonical form."""
    from scipy import signal  # It takes half a second to import.

    if not hasattr(system, "den") and not hasattr(system, "gain"):
        raise OptigateError(f"expected a state-space system or a transfer function, found {type(system).__name__}")
    try:
        if not hasattr(system, "ninputs"):  # SciPy's have one input.
            whole = system.to_ss()
            return whole.A, whole.B, whole.C, whole.D
        entries = {(i, j): signal.tf2ss(top, system.den[i][j]) for i, j, top in _numerators(system)}
    except ValueError:
        raise OptigateError("the transfer function has more zeros than poles, so it has no state-space form") from None
    if not entries:
        raise OptigateError("the transfer function is zero, so there is nothing to control")
    outputs, inputs = np.eye(system.noutputs), np.eye(system.ninputs)
    a = scipy.linalg.block_diag(*(part[0] for part in entries.values()))
    b = np.vstack([part[1] * inputs[j] for (_, j), part in entries.items()])
    c = np.hstack([part[2] * outputs[:, [i]] for (i, _), part in entries.items()])
    d = np.sum([part[3] * np.outer(outputs[i], inputs[j]) for (i, j), part in entries.items()], axis=0)
    return (a, b, c, d) if len(entries) == 1 else (*_minimal(a, b, c), d)


def _minimal(a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    """Without the states that no input reaches or no output sees, as when two entries share a pole."""
    a, units = balanced(a)
    b, c = b / units[:, None], c * units
    basis = reached(a, b)
    a, b, c = basis.T @ a @ basis, basis.T @ b, c @ basis
    basis = reached(a.T, c.T)
    return basis.T @ a @ basis, basis.T @ b, c @ basis


def _numerators(system: Any) -> list[tuple[int, int, Floats]]:
    """Each output and input of a transfer function of python-control between which it is not zero."""
    return [(i, j, top) for i, row in enumerate(system.num) for j, top in enumerate(row) if np.any(top)]


def _sampled(plant: StateSpace, period: float) -> StateSpace:
    """A continuous plant whose input is constant over each period."""
    if plant.varies:
        raise OptigateError(
            f'zoh: A and B change at run time, so write them in discrete time, as in "I + {period:g} * (...)", '
            "and give the sampling period as period"
        )

    def held(drive: Floats) -> list[Floats]:
        joined = np.vstack([np.hstack([plant.A, drive]), np.zeros((drive.shape[1], plant.states + drive.shape[1]))])
        with np.errstate(all="ignore"):
            moved = scipy.linalg.expm(period * joined)[: plant.states]
        if not np.isfinite(moved).all():
            raise OptigateError(f"zoh: the plant grows past all numbers within {period:g} seconds")
        return np.hsplit(moved, [plant.states])

    a, b = held(plant.B)
    hold = held(np.eye(plant.states))[1]
    return replace(plant, transition=Term.fixed(a), drive=Term.fixed(b), hold=hold, period=period)
