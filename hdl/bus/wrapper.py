"""What every way into a core has in common. `table` lists them."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

from optigate.hdl import verilog
from optigate.hdl.component import Component
from optigate.hdl.interface import Interface

from .shell import CoreInstance

CLOCK_MHZ = 100  # About what cores route at, and so what transfer times are given for.


class Transfer(NamedTuple):
    """One way of carrying a case to a core and its answer back."""

    way: str
    traffic: str
    microseconds: float


class Wrapper(Component):
    """A core behind other ports. Without `core`, that is an instance of the Verilog module that was built.

    Attributes:
        bus: Its name in `--bus` and in `design.json`.
        axi: Whether its clock and reset are `aclk` and `aresetn`.
        has_registers: Whether it has the register map, and so the C driver.
    """

    bus: ClassVar[str]
    axi: ClassVar[bool] = False
    has_registers: ClassVar[bool] = False

    def __init__(self, interface: Interface, core: Component | None = None) -> None:
        self.interface = interface
        self.core = core or CoreInstance(interface)
        super().__init__(self.members(interface))

    @classmethod
    def top(cls, interface: Interface) -> str:
        """The name of its Verilog module."""
        return f"{interface.top}_{cls.bus.replace('-', '_')}"

    @classmethod
    def verilog(cls, interface: Interface) -> str:
        """That module and those under it, without the core's."""
        return verilog.module(cls(interface), cls.top(interface), axi=cls.axi)

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        raise NotImplementedError

    @staticmethod
    def transfers(interface: Interface) -> list[Transfer]:
        """With a host that never waits."""
        return []
