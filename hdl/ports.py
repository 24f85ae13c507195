"""The ports that every kind of core has, as Amaranth members."""

from __future__ import annotations

from typing import Any

from amaranth import Value
from amaranth.lib import data, stream
from amaranth.lib.wiring import In, Out

from optigate.support.runs import Status

from .interface import COUNT_BITS, TAG_BITS, Interface, Vector

STATUS_BITS = 3
CORE_STATUSES = tuple(status for status in Status if status <= Status.INFEASIBLE)  # Only the host finds the others.


def entries(vector: Vector, packed: Value) -> list[Value]:
    """The entries of a port, each as unsigned bits."""
    width = vector.format.width
    return [packed[i * width : (i + 1) * width] for i in range(vector.size)]


def core_members(interface: Interface) -> dict[str, Any]:
    """The ports of a core that solves one case at a time. `Core` describes them."""
    members = {"start": In(1), "warm": In(1), "step_limit": In(COUNT_BITS), "threshold": In(COUNT_BITS)}
    members |= {vector.port: In(vector.bits) for vector in interface.inputs}
    members |= {name: Out(1) for name in ("busy", "done", "overflow", "stepped")}
    members |= {"status": Out(STATUS_BITS), "steps": Out(COUNT_BITS)}
    return members | {vector.port: Out(vector.bits) for vector in interface.outputs}


def sample_fields(interface: Interface, *, tagged: bool) -> dict[str, int]:
    """The bits of each field of a sample, from the lowest up."""
    fields = {vector.port: vector.bits for vector in interface.inputs}
    if tagged:
        fields["tag"] = TAG_BITS
    return fields or {"unused": 1}


def result_fields(interface: Interface, *, tagged: bool) -> dict[str, int]:
    """The bits of each field of a result, from the lowest up."""
    fields = {vector.port: vector.bits for vector in interface.outputs} | {"status": STATUS_BITS}
    if tagged:
        fields |= {"steps": COUNT_BITS, "tag": TAG_BITS}
    return fields


def stream_members(interface: Interface, *, tagged: bool = False) -> dict[str, Any]:
    """The two ready/valid streams of a tracking core, or with `tagged` of an interleaved one."""
    return {
        "sample": In(stream.Signature(data.StructLayout(sample_fields(interface, tagged=tagged)))),
        "result": Out(stream.Signature(data.StructLayout(result_fields(interface, tagged=tagged)))),
    }
