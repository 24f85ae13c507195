"""Compile an optimisation problem into a verified fixed-point solver core for an FPGA.

The names below are the public interface. They are imported on first use, which keeps `optigate --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fixedpoint.format import Format
    from .flow.check.draws import check
    from .flow.check.findings import Check
    from .flow.design import Design
    from .flow.loop.simulation import LoopResult
    from .flow.output.build import Build
    from .flow.output.device import Device
    from .flow.results import Result
    from .flow.study.result import Study
    from .flow.study.study import study
    from .reference.problem.declarations import Loop, Parameter, Solver, Time, Variable
    from .reference.problem.problem import Problem
    from .reference.readers.cvxpy_model import from_cvxpy
    from .reference.readers.lcp import lcp
    from .reference.readers.loading import load
    from .reference.readers.mpc import mpc
    from .reference.simulate.formulas import Formula
    from .reference.support.errors import OptigateError

__version__ = "0.1.0"
__all__ = [
    "Build", "Check", "Design", "Device", "Format", "Formula", "Loop", "LoopResult", "OptigateError", "Parameter",
    "Problem", "Result", "Solver", "Study", "Time", "Variable", "check", "from_cvxpy", "lcp", "load", "mpc", "study",
]  # fmt: skip

_HOMES = {
    "fixedpoint.format": ("Format",),
    "flow.loop.simulation": ("LoopResult",),
    "flow.output.build": ("Build",),
    "flow.check.draws": ("check",),
    "flow.check.findings": ("Check",),
    "flow.design": ("Design",),
    "flow.output.device": ("Device",),
    "flow.results": ("Result",),
    "flow.study.result": ("Study",),
    "flow.study.study": ("study",),
    "reference.problem.declarations": ("Loop", "Parameter", "Solver", "Time", "Variable"),
    "reference.support.errors": ("OptigateError",),
    "reference.simulate.formulas": ("Formula",),
    "reference.problem.problem": ("Problem",),
    "reference.readers.cvxpy_model": ("from_cvxpy",),
    "reference.readers.lcp": ("lcp",),
    "reference.readers.loading": ("load",),
    "reference.readers.mpc": ("mpc",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'optigate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
