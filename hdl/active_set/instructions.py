"""What the sequencer tells the lanes, and the bundles of wires between the parts of an active-set core."""

from __future__ import annotations

from enum import IntEnum

from amaranth import signed
from amaranth.lib.wiring import In, Out, Signature

from .layout import Timing


class Operation(IntEnum):
    """One product in every lane, for one fold. Each ends in a sum, and says where that goes."""

    NONE = 0
    DIAGONAL = 1  # A term of minus the first tableau's diagonal.
    START = 2  # A feature times its weight, for the rows' first values.
    COLUMN = 3  # A term of the pivot row's column u.
    SCALE = 4  # c = u·root, which is stored.
    UPDATE = 5  # The trial's value: v + c·move.
    SQUARE = 6  # The trial's diagonal: d ± c².
    MERIT = 7  # A feature times its weight, for the merits of the stored starts.


class Term(IntEnum):
    """Which term of a column's sum an instruction is."""

    CONSTANT = 0
    VARYING = 1
    STORED = 2


class Slot(IntEnum):
    """A lane's state memory has these for each fold. Values and diagonals have a second bank, in the next slot."""

    VALUE = 0
    DIAGONAL = 2
    ENTERING = 4  # The entering row's column. A leaving row's waits in the trial's bank of values.


SLOTS = 5


class Own(IntEnum):
    """Where a lane's own operand comes from."""

    MEMORY = 0
    STATE = 1
    SUM = 2
    TAP = 3


def span(count: int) -> range:
    """The shape of an index under `count`. It has at least one bit, since Verilog has no empty wires."""
    return range(max(count, 2))


def row_signature(timing: Timing) -> Signature:
    """A row that may switch, and the bound that it faces."""
    return Signature(
        {"lane": Out(span(timing.scored_lanes)), "fold": Out(span(timing.pivot_folds)), "at_upper": Out(1)}
    )


def start_shape(timing: Timing) -> range:
    """Of a start's number. The cold start is 0."""
    return span(1 + len(timing.program.starts or ()))


def instruction_signature(timing: Timing) -> Signature:
    """`count` numbers a feature or a stored column. `first` and `last` mark the ends of a sum."""
    terms = max(len(timing.program.features), timing.program.capacity)
    return Signature(
        {
            "operation": Out(range(len(Operation))),
            "term": Out(range(len(Term))),
            "count": Out(span(terms)),
            "fold": Out(span(timing.folds)),
            "first": Out(1),
            "last": Out(1),
        }
    )


def pivot_signature(timing: Timing) -> Signature:
    """The pivot in hand, which stands still while its instructions run.

    `number` counts the pivots before it. Its row enters if it `adds`, and is `forced` to leave if it started active.
    With `resumes`, the row's column is that of its last trial plus one term. `fetch` asks for the row's words: its
    diagonal and value, or while `testing` its slope and value.
    """
    flags = dict.fromkeys(("adds", "forced", "resumes", "fetch", "testing"), Out(1))
    return Signature({"row": Out(row_signature(timing)), "number": Out(span(timing.program.capacity)), **flags})


def control_signature(timing: Timing) -> Signature:
    """What all lanes do in one cycle. Its fields belong to different instructions, each at its own stage."""
    state = span(SLOTS * timing.folds)
    return Signature(
        {
            "chosen_lane": Out(span(timing.scored_lanes)),
            "read_address": Out(state),
            "own": Out(range(len(Own))),
            "squares": Out(1),
            "complements": Out(1),
            "from_state": Out(1),
            "from_half": Out(1),
            "restarts": Out(1),
            "checks": Out(1),
            "checks_partial": Out(1),
            "writes": Out(1),
            "write_address": Out(state),
        }
    )


def multiplier_signature(word: int) -> Signature:
    """As the user of a multiplier sees it. The operands come from registers."""
    return Signature({"left": Out(signed(word)), "right": Out(signed(word)), "product": In(signed(2 * word))})
