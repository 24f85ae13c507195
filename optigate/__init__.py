"""Compile an optimisation problem into a verified fixed-point solver core for an FPGA.

The names below are the public interface. They are imported on first use, which keeps `optigate --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fixedpoint.format import Format
    from .methods.results import Result
    from .problem.declarations import Loop, Parameter, Solver, Time, Variable
    from .problem.network import Network
    from .problem.problem import Problem
    from .product.check.draws import check
    from .product.check.findings import Check
    from .product.design import Design
    from .product.loop.simulation import LoopResult
    from .product.output.build import Build
    from .product.output.device import Device
    from .product.study.result import Study
    from .product.study.study import study
    from .readers.cvxpy_model import from_cvxpy
    from .readers.lcp import lcp
    from .readers.loading import load
    from .readers.mpc import mpc
    from .reference.flows.simulate.formulas import Formula
    from .support.errors import OptigateError

__version__ = "0.1.0"
__all__ = [
    "Build", "Check", "Design", "Device", "Format", "Formula", "Loop", "LoopResult", "Network", "OptigateError",
    "Parameter", "Problem", "Result", "Solver", "Study", "Time", "Variable", "check", "from_cvxpy", "lcp", "load",
    "mpc", "study",
]  # fmt: skip

_HOMES = {
    "fixedpoint.format": ("Format",),
    "product.loop.simulation": ("LoopResult",),
    "product.output.build": ("Build",),
    "product.check.draws": ("check",),
    "product.check.findings": ("Check",),
    "product.design": ("Design",),
    "product.output.device": ("Device",),
    "methods.results": ("Result",),
    "product.study.result": ("Study",),
    "product.study.study": ("study",),
    "problem.declarations": ("Loop", "Parameter", "Solver", "Time", "Variable"),
    "support.errors": ("OptigateError",),
    "reference.flows.simulate.formulas": ("Formula",),
    "problem.network": ("Network",),
    "problem.problem": ("Problem",),
    "readers.cvxpy_model": ("from_cvxpy",),
    "readers.lcp": ("lcp",),
    "readers.loading": ("load",),
    "readers.mpc": ("mpc",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'optigate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
