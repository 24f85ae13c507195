"""The base class of all hardware here. Amaranth has no type information, so this one line needs a waiver."""

from amaranth.lib import wiring


class Component(wiring.Component):  # type: ignore[misc]
    pass
