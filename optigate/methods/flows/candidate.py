"""What all flows share: the way from a step graph to a scheduled core."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from functools import cached_property
from typing import Any

from optigate.fixedpoint.flows.analysis.sizing import Precision
from optigate.fixedpoint.flows.precision.wordlength import LONGEST_WORD, Quantised, Target
from optigate.fixedpoint.flows.program import Program
from optigate.hdl.flows.estimate import Cost, estimate
from optigate.hdl.flows.generate import flow_hardware, flow_logic, generate_interleaved
from optigate.hdl.flows.schedule.products import Budget
from optigate.hdl.flows.schedule.schedule import Schedule
from optigate.hdl.hardware import Hardware, Logic
from optigate.hdl.interface import Interface
from optigate.methods.candidate import Candidate, digest_of
from optigate.problem.network import Network
from optigate.reference.flows.networks import NETWORKS, zhang

from .core import FlowCore

SMALL_MULTIPLIER_BITS = 16  # The iCE40's. Operands of one or two such limbs fit every family's multipliers.


class FlowCandidate(Candidate):
    """A network that integrates a differential equation, written as a step graph."""

    SIZING = ("fixed",)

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

    def objection(self) -> str | None:
        return f"takes a word of up to {LONGEST_WORD} bits" if (self.solver.word or 0) > LONGEST_WORD else None

    def say_precision(self, precision: Precision) -> None:
        self.say(
            f"word {precision.word} with {precision.guard} guard bits, and {precision.setup_word} outside the loop"
        )

    @property
    def program(self) -> Program:
        return self.fixed.lowering.program

    @cached_property
    def interface(self) -> Interface:
        threshold = self.fixed.threshold
        digest = digest_of(self.program, self.step_limit, threshold)
        shapes = self.problem.output_shapes
        return Interface.of(self.problem.name, self.program, shapes, self.step_limit, threshold, digest)

    def choices(self) -> dict[str, Any]:
        precision = self.fixed.precision
        bits = {key: getattr(precision, key) for key in ("word", "guard", "setup_word", "rounding", "overflow")}
        return {**bits, "settings": self.settings()}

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

    @cached_property
    def core(self) -> FlowCore:
        return FlowCore(self.program, flow_hardware(self.schedule, self.interface))

    @cached_property
    def cost(self) -> Cost:
        return estimate(self.schedule)

    def logic(self) -> Logic:
        return flow_logic(self.schedule, self.interface)

    def generate(self, bus: str, interleave: int | None = None) -> tuple[str, Hardware]:
        if interleave is None:
            return super().generate(bus)
        return generate_interleaved(self.program, self.interface, self.budget, interleave, self.header())

    def equations(self) -> list[str]:
        """The network's equation and its settings, in words for a comment."""
        settings = ", ".join(
            f"{k} {format(v, '.6g') if isinstance(v, float) else v}" for k, v in self.settings().items()
        )
        return [*self.equation_text().splitlines(), "", f"Settings: {settings}."]

    def equation_text(self) -> str:
        """Each network states its equation in the docstring of the function that builds it."""
        if isinstance(self.solver.network, Network):
            return self.solver.network.equations()
        return inspect.getdoc(NETWORKS[self.network].flow if self.network in NETWORKS else zhang) or ""
