"""What the compilers of all flows share: the way from a step graph to a scheduled core."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.emulator.emulator import encode
from optigate.fixedpoint.flows.precision.wordlength import Quantised, Target
from optigate.fixedpoint.flows.program import Program
from optigate.fixedpoint.format import Format
from optigate.hdl.component import Component
from optigate.hdl.flows.core.core import Core
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.generate import Hardware, generate, generate_interleaved
from optigate.hdl.interface import Interface
from optigate.problem.model import Cases
from optigate.reference.flows.networks import NETWORKS, zhang
from optigate.support.arrays import Ints
from optigate.support.progress import log
from optigate.support.runs import Runs

from .base import Compiler, CoreSize, digest_of
from .header import header_comment

SMALL_MULTIPLIER_BITS = 16  # The iCE40's. Operands of one or two such limbs fit every family's multipliers.


def log_precision(precision: Precision) -> None:
    log.info(
        "word %d with %d guard bits, and %d outside the loop", precision.word, precision.guard, precision.setup_word
    )


class FlowCompiler(Compiler):
    """A network that integrates a differential equation, written as a step graph."""

    @property
    @abstractmethod
    def target(self) -> Target:
        """The analysed step, and what a precision must achieve on it."""

    @property
    @abstractmethod
    def fixed(self) -> Quantised:
        """The step at the chosen precision."""

    @property
    @abstractmethod
    def step_limit(self) -> int: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The formula, the step and the network's options."""

    @property
    def word(self) -> int:
        return self.fixed.precision.word

    @property
    def formats(self) -> dict[str, Format]:
        return {name: self.fixed.lowering.formats[node] for node, name in self.target.analysis.names.items()}

    @property
    def program(self) -> Program:
        return self.fixed.lowering.program

    @cached_property
    def interface(self) -> Interface:
        threshold = self.fixed.threshold
        digest = digest_of(self.program, self.step_limit, threshold)
        shapes = self.problem.output_shapes
        return Interface.of(self.problem.name, self.program, shapes, self.step_limit, threshold, digest)

    def emulate(self, cases: Cases, warm: bool) -> Runs:
        return self.fixed.emulator.run(encode(self.program, cases), self.step_limit, self.fixed.threshold, warm=warm)

    def choices(self) -> dict[str, Any]:
        precision = self.fixed.precision
        bits = {key: getattr(precision, key) for key in ("word", "guard", "setup_word", "rounding", "overflow")}
        return {"network": self.network, **bits, "settings": self.settings()}

    def node_table(self) -> list[dict[str, Any]]:
        analysis = self.target.analysis
        lowering = self.fixed.lowering
        return [
            {
                "name": name,
                "meaning": analysis.meanings[node],
                "size": node.size,
                "phase": analysis.usage.phases[node].value,
                "format": str(lowering.formats[node]),
                "weights": lowering.weights[node].width if node in lowering.weights else None,
                "low": analysis.ranges[node].low,
                "high": analysis.ranges[node].high,
                "range": "proven" if analysis.ranges[node].proven else "observed",
            }
            for node, name in analysis.names.items()
        ]

    def budget_for(self, precision: Precision) -> Budget:
        """The multipliers of the board, taken as small ones where that costs no pass."""
        board = self.request.board
        small = precision.word <= SMALL_MULTIPLIER_BITS and precision.setup_word < 2 * SMALL_MULTIPLIER_BITS
        bits = SMALL_MULTIPLIER_BITS if small else board.family.multiplier_bits
        for_limbs = board.limb_multipliers if precision.word > bits else None
        return Budget(self.solver.multipliers or for_limbs or board.multipliers, bits, board.units)

    @property
    def budget(self) -> Budget:
        return self.budget_for(self.fixed.precision)

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule.of(self.program, self.budget)

    def cycles(self, runs: Runs) -> Ints:
        return np.array([self.schedule.cycles(steps) for steps in runs.steps.tolist()])

    def size(self) -> CoreSize:
        return CoreSize(self.schedule.multipliers, self.schedule.cycles_per_step)

    def component(self) -> Component:
        return Core(self.schedule, self.interface)

    def generate(self, bus: str, interleave: int | None) -> tuple[str, Hardware]:
        header = header_comment(self, self.equations())
        if interleave is None:
            return generate(self.schedule, self.interface, bus, header)
        return generate_interleaved(self.program, self.interface, self.budget, interleave, header)

    def equations(self) -> list[str]:
        """The network's equation and its settings, in words for a comment."""
        settings = ", ".join(
            f"{k} {format(v, '.6g') if isinstance(v, float) else v}" for k, v in self.settings().items()
        )
        return [*self.equation_text().splitlines(), "", f"Settings: {settings}."]

    def equation_text(self) -> str:
        """Each network states its equation in the docstring of the function that builds it."""
        return inspect.getdoc(NETWORKS[self.network].flow if self.network in NETWORKS else zhang) or ""
