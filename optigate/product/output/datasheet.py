"""The README that goes with a core: its problem, ports, formats, register map and timing."""

from __future__ import annotations

import re
from decimal import Decimal

import numpy as np

from optigate.fixedpoint.format import Format
from optigate.hdl.bus import spi, spi_exchange, words
from optigate.hdl.bus.table import has_registers
from optigate.hdl.bus.wrapper import CLOCK_MHZ
from optigate.hdl.interface import COUNT_BITS
from optigate.hdl.ports import CORE_STATUSES, result_fields, sample_fields
from optigate.hdl.top_ports import top_ports
from optigate.methods.header import problem_statement
from optigate.methods.supervisor.notes import supervisor_notes
from optigate.support.arrays import Floats
from optigate.support.rendering import render

from .design_file import Stored
from .transfers import transfers


def _text(text: str) -> str:
    """A user's words, with nothing left that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,;:()'-]|:(?=\S)", lambda found: f"&#{ord(found[0])};", text)


def _exact(code: int, form: Format) -> str:
    """The value of a code, with all its digits."""
    if form.fraction <= 0:
        return str(code << -form.fraction)
    return format(Decimal(f"{code * 5**form.fraction}e-{form.fraction}"), "f").rstrip("0").rstrip(".")


def _numbers(values: Floats) -> str:
    """One for each entry, or just one if they are equal."""
    return ", ".join(f"{value:.9g}" for value in values[: None if np.ptp(values) else 1])


def datasheet(stored: Stored) -> str:
    hardware = stored.core.hardware
    interface = hardware.interface
    tagged = bool(interface.interleave)
    return render(
        __package__,
        "README.md",
        problem=stored.problem,
        statement=problem_statement(stored.problem),
        summary=stored.summary,
        tolerance=stored.tolerance,
        hardware=hardware,
        interface=interface,
        notes=stored.core.port_notes,
        cycle_bound=stored.core.cycle_bound,
        supervision=supervisor_notes(stored.problem, stored.core),
        ports=top_ports(hardware),
        payloads={"sample": sample_fields(interface, tagged=tagged), "result": result_fields(interface, tagged=tagged)},
        statuses=", ".join(f"{status.value} {status}" for status in CORE_STATUSES),
        count_bits=COUNT_BITS,
        clock_mhz=CLOCK_MHZ,
        transfers=transfers(interface),
        words=words,
        spi=spi,
        exchange=spi_exchange,
        has_registers=has_registers(hardware.bus),
        text=_text,
        exact=_exact,
        numbers=_numbers,
    )
