"""What a supervisor computes around its solver. The emulator and the hardware both execute this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.vector import Vector, by_port
from optigate.support.arrays import Bools, Ints

from .stage import Stage


@dataclass(frozen=True, eq=False, kw_only=True)
class Supervisor:
    """A stage is None where it has nothing to do. `held` codes are those of the `inputs`, and then of the `kept`.

    Attributes:
        inputs, outputs: The core's ports.
        kept: The parameters that the core holds itself, and `resets` their codes after a reset.
        solver_inputs, solver_outputs: The solver's own ports.
        decode: From the inputs that are `codes` to the solver's formats.
        encode: From the solver's outputs to those that are `codes`.
        law: From the parameters to the fallback, unless that is constant.
        update: From the parameters and the outputs to the next values of the kept parameters.
        spare: The outputs after a reset, and a constant fallback.
        holds: Not zero for each output entry that stays at the last good answer, once there is one.
        has_fallback: Without one, every answer that the solver finishes is good.
    """

    inputs: tuple[Vector, ...]
    outputs: tuple[Vector, ...]
    kept: tuple[Vector, ...]
    resets: Ints
    solver_inputs: tuple[Vector, ...]
    solver_outputs: tuple[Vector, ...]
    decode: Stage | None
    encode: Stage | None
    law: Stage | None
    update: Stage | None
    spare: Ints
    holds: Ints
    has_fallback: bool

    @property
    def parameters(self) -> tuple[Vector, ...]:
        return self.inputs + self.kept

    @property
    def stages(self) -> dict[str, Stage]:
        listed = {"decode": self.decode, "encode": self.encode, "law": self.law, "update": self.update}
        return {name: stage for name, stage in listed.items() if stage}

    def source_of(self, taken: Vector) -> Vector:
        """The parameter behind one of the solver's inputs."""
        return next(vector for vector in self.parameters if vector.name == taken.name)

    def to_solver(self, held: Ints) -> tuple[Ints, Bools]:
        """The codes on the solver's inputs, and the cases in which an input is none of its `codes`."""
        codes = by_port(self.parameters, held)
        decoded, invalid = held[:, :0], np.zeros(len(held), dtype=bool)
        if self.decode:
            decoded, invalid = self.decode.run(codes, len(held))
        converted = by_port(self.decode.targets if self.decode else (), decoded)
        columns = [held[:, :0]]
        for taken in self.solver_inputs:
            source = self.source_of(taken)
            columns.append(converted[taken.port] if source.codes else _narrowed(codes[source.port], source, taken))
        return np.hstack(columns), invalid

    def from_solver(self, answers: Ints) -> Ints:
        """The solver's answers as codes of the output ports."""
        if self.encode is None:
            return answers
        codes = by_port(self.solver_outputs, answers)
        codes = {**codes, **by_port(self.encode.targets, self.encode.run(codes, len(answers))[0])}
        return np.hstack([codes[vector.port] for vector in self.outputs])

    def fallback(self, held: Ints) -> Ints:
        return self.law.run(by_port(self.parameters, held), len(held))[0] if self.law else self.spare

    def next_kept(self, held: Ints, given: Ints) -> tuple[Ints, Bools]:
        """The kept codes after the ports gave `given`, and the cases in which their update overflowed."""
        if self.update is None:
            return held[:, :0], np.zeros(len(held), dtype=bool)
        return self.update.run(by_port(self.parameters + self.outputs, np.hstack([held, given])), len(held))


def _narrowed(codes: Ints, source: Vector, taken: Vector) -> Ints:
    """A parameter may have further low bits for the stages. The solver gets it rounded to the nearest."""
    drop = source.format.fraction - taken.format.fraction
    return np.minimum((codes >> drop - 1) + 1 >> 1, taken.format.most) if drop else codes
