"""Routes a benchmark's core, or reuses an earlier routing of the same Verilog."""

import json
import re
import shutil
from pathlib import Path

import optigate
from optigate.hdl.board.synthesis import Routed

BOARD = "ulx3s-85f"
TIME_LIMIT = 4000.0  # Seconds. The largest cores take a quarter of an hour on an idle machine.


def _logic(verilog: Path) -> list[str]:
    """The words of a Verilog file, without its comments."""
    return re.sub(r"//.*", "", verilog.read_text(encoding="utf-8")).split()


def routed(built: optigate.Build, keep: Path | None = None, board: str = BOARD) -> Routed:
    """The figures of a core on the board. The folder `keep` holds the routed build from one run to the next."""
    if keep is None:
        return built.synth(board, time_limit=TIME_LIMIT)
    record = keep / board / "routed.json"
    earlier = keep / built.verilog.name
    if not (record.is_file() and earlier.is_file() and _logic(earlier) == _logic(built.verilog)):
        built.synth(board, time_limit=TIME_LIMIT)
        shutil.copytree(built.folder, keep, dirs_exist_ok=True)
    figures = json.loads(record.read_text(encoding="utf-8"))
    return Routed(**{key: value for key, value in figures.items() if key != "version"})
