"""Makes the bitstream of a built core, in a folder named after its board."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from optigate.hdl.board.boards import board_named
from optigate.hdl.board.synthesis import Routed, Synthesis
from optigate.hdl.board.vivado import BATCH_OPTIONS
from optigate.hdl.hardware import Hardware
from optigate.problem.declarations import Deadline, positive
from optigate.support.errors import Failure
from optigate.support.progress import log

from .folders import check_free, fill, publish, staging
from .ownership import synth_files
from .scripts import vendor_files


@dataclass(frozen=True, kw_only=True)
class Bitstream(Routed):
    """`fmax_mhz` is what the core routed at, and `clock_mhz` what the PLL gives it. Resources include the bridge.

    `writes_flash` tells whether `load_command` replaces what the board's flash holds, and `serial_port` says where the
    host finds the board. A core on the SPI pins has no such port, and `pins` gives those instead.
    """

    bitstream: Path
    board: str
    load_command: list[str]
    writes_flash: bool = False
    serial_port: str = ""
    pins: dict[str, str] = field(default_factory=dict)
    missed_deadline: str | None = None

    def held_to(self, deadline: Deadline, cycles: int) -> Bitstream:
        """A core that is done within `cycles` fails timing if its clock is too slow for a deadline that is a time."""
        allowed = deadline.cycles_at(1e6 * self.clock_mhz)
        if cycles <= allowed:
            return self
        missed = (
            f"the deadline is missed: {cycles} cycles take {cycles / self.clock_mhz:.3g}us at {self.clock_mhz:g} MHz; "
            f"build again with --deadline {allowed}, or try another --seed"
        )
        return replace(self, meets_timing=False, missed_deadline=missed)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"bitstream": str(self.bitstream)}


class ProjectOnly(Failure):
    """There is no bitstream, because the board needs Vivado and that is absent. Its project is in `project`."""

    def __init__(self, folder: Path, board: str) -> None:
        self.project = folder / board
        self._board = board
        super().__init__(
            f"{self.project}: wrote the Vivado project but has NOT RUN it, since there is no vivado on the PATH\n"
            f"to make the bitstream, run this in that folder: vivado {' '.join(BATCH_OPTIONS)}"
        )

    def to_json(self) -> dict[str, Any]:
        """The keys of a `Bitstream`, with null for all that only a run could tell."""
        unknown = dict.fromkeys(each.name for each in fields(Bitstream))
        return unknown | {"board": self._board, "project": str(self.project), "note": str(self)}


def make_bitstream(
    source: Path, hardware: Hardware, given: str | os.PathLike[str], *, time_limit: float, seed: int
) -> Bitstream:
    """The bitstream of the Verilog file `source`. Scripts for vendor tools go beside it."""
    chosen = board_named(given)
    board = chosen.name
    pins = {}
    if chosen.uses_spi(hardware.interface.spi_exchange):
        pins = {**chosen.spi, **({"done": chosen.done} if chosen.done else {})}
    elif hardware.bus == "spi":
        reason = "the board has no SPI pins" if hardware.interface.spi_exchange else "its SPI port is an older one"
        log.warning("the core goes behind the UART, since %s", reason)
    folder = source.parent
    top = hardware.interface.top
    check_free(folder, synth_files(top, board))
    synthesis = Synthesis(chosen, seconds=positive(time_limit, "the time limit"), seed=seed, progress=log.info)
    name = Path(board, top + Path(chosen.family.bitstream).suffix)
    with staging(folder) as staged:
        routed = synthesis.run(source.read_text(), hardware.interface, staged / board)
        if routed:
            (staged / board / chosen.family.bitstream).rename(staged / name)
        scripts = vendor_files(hardware, routed.clock_mhz if routed else chosen.family.aim_mhz)
        fill(staged, {f"vendor/{file}": text for file, text in scripts.items()})
        publish(staged, folder, of_design=True)
    if routed is None:
        raise ProjectOnly(folder, board)
    return Bitstream(
        bitstream=folder / name,
        board=board,
        load_command=["openFPGALoader", *(["-b", chosen.loader] if chosen.loader else []), str(folder / name)],
        writes_flash=chosen.loads_flash,
        serial_port="" if pins else chosen.serial_port,
        pins=pins,
        **asdict(routed),
    )
