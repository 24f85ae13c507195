"""A kind of core in one file, as docs/architecture.md describes it. It solves min (x - a)**2 by copying a."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from amaranth import Module, Signal

from optigate import Format
from optigate.hdl.component import Component
from optigate.hdl.flows.estimate import Cost
from optigate.hdl.hardware import Hardware, Logic
from optigate.hdl.interface import Interface
from optigate.hdl.ports import core_members
from optigate.methods.candidate import Candidate, digest_of
from optigate.methods.core import Core
from optigate.methods.method import Method
from optigate.support.runs import Runs
from optigate.tb.expectations import Expected
from optigate.tb.vectors import Case

PROBLEM = "(x - a)**2"
CYCLES = 4


@dataclass(frozen=True)
class CopyProgram:
    word: int


@dataclass(frozen=True, eq=False)
class CopyRuns(Runs):
    codes: np.ndarray


class CopyLogic(Component):
    def __init__(self, interface):
        self.interface = interface
        super().__init__(core_members(interface))

    def elaborate(self, platform):
        m = Module()
        token = Signal(CYCLES)
        m.d.sync += token.eq(token << 1)
        with m.If(token[-1]):
            m.d.sync += self.done.eq(1)
        with m.If(self.start & ~self.busy):
            m.d.sync += [token.eq(1), self.done.eq(0), self.out_x.eq(self.in_a)]
        m.d.comb += [self.busy.eq(token.any()), self.steps.eq(1), self.stepped.eq(token[1])]
        return m


class CopyExpectations(Expected):
    def cases(self, inputs, *, warm=False, limit=0, threshold=0):
        ports = {"warm": warm, "step_limit": limit, "threshold": threshold}
        states = np.zeros((1, 0), dtype=np.int64)
        return [
            Case(inputs=row, status=0, steps=1, cycles=CYCLES, answer=row, states=states, **ports) for row in inputs
        ]


class CopyCore(Core):
    RECORDS = (CopyProgram,)

    def emulate(self, inputs, warm=False, *, after=None):
        ones = np.ones(len(inputs), dtype=np.int64)
        return CopyRuns(self.real(inputs), 0 * ones, ones, inputs, cycles=CYCLES * ones)

    @property
    def expected(self):
        return CopyExpectations(self.interface)


class CopyCandidate(Candidate):
    network = "copy"
    cost = Cost(0, 20)

    def objection(self):
        return None if self.problem.minimize == PROBLEM else "solves one problem only"

    @cached_property
    def core(self):
        program = CopyProgram(self.solver.word or 16)
        form = Format(2, program.word - 2)
        stop = {"step_limit": 1, "threshold": 0, "threshold_format": replace(form, signed=False), "streams": False}
        ports = Interface.named(
            self.problem.name, [("a", 1, form)], [("x", 1, form)], **stop, digest=digest_of(program)
        )
        timing = {"cycles_per_step": CYCLES, "overhead": 0, "warm_starts": False}
        return CopyCore(program, Hardware(interface=ports, top=ports.top, multipliers=0, **timing))

    def logic(self):
        return Logic(CopyLogic(self.core.interface))

    def run_float(self, cases, warm):
        ones = np.ones(len(cases["a"]), dtype=np.int64)
        return Runs(cases["a"], 0 * ones, ones)

    def path_of(self, case, model, steps):
        return np.vstack([[0.0], self.run(case, model).x.repeat(steps, axis=0)])

    def equations(self):
        return ["x = a"]

    def choices(self):
        word = self.core.program.word
        return {
            "word": word,
            "guard": 0,
            "setup_word": word,
            "rounding": "even",
            "overflow": "saturate",
            "settings": {},
        }

    def node_table(self):
        node = {"name": "a", "meaning": "a", "size": 1, "phase": "setup", "weights": None, "range": "proven"}
        return [node | {"format": str(self.core.interface.inputs[0].format), "low": -1.0, "high": 1.0}]


COPY = Method(networks=("copy",), candidate=CopyCandidate, core=CopyCore)
