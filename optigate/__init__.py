"""Compile an optimisation problem into a verified fixed-point solver core for an FPGA.

The names below are the public interface. They are imported on first use, which keeps `optigate --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fixedpoint.format import Format
    from .flow.build import Build
    from .flow.design import Design
    from .flow.device import Device
    from .flow.results import Result
    from .flow.study import Study, study
    from .reference.declarations import Parameter, Solver, Time, Variable
    from .reference.errors import OptigateError
    from .reference.formulas import Formula
    from .reference.problem import Problem
    from .reference.readers.cvxpy_model import from_cvxpy
    from .reference.readers.loading import load

__version__ = "0.1.0"
__all__ = [
    "Build", "Design", "Device", "Format", "Formula", "OptigateError", "Parameter", "Problem", "Result",
    "Solver", "Study", "Time", "Variable", "from_cvxpy", "load", "study",
]  # fmt: skip

_HOMES = {
    "fixedpoint.format": ("Format",),
    "flow.build": ("Build",),
    "flow.design": ("Design",),
    "flow.device": ("Device",),
    "flow.results": ("Result",),
    "flow.study": ("Study", "study"),
    "reference.declarations": ("Parameter", "Solver", "Time", "Variable"),
    "reference.errors": ("OptigateError",),
    "reference.formulas": ("Formula",),
    "reference.problem": ("Problem",),
    "reference.readers.cvxpy_model": ("from_cvxpy",),
    "reference.readers.loading": ("load",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'optigate' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
