"""Which files of an output folder are Optigate's own: those in its record, and those of a release that kept none."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from optigate.hdl.board.vivado import Vivado
from optigate.readers.text import read_text
from optigate.support.errors import OptigateError

from .design_file import NAME as DESIGN
from .design_file import read_design
from .pending import RECORD

BENCH = "bench/test_core.py"  # The user's to extend, so no later design replaces it.
_FORMAT = "files written by Optigate"
_VERSION = 1

# What a build or a study could hold before there was a record.
_EARLIER_BOARDS = ("ulx3s-85f", "ulx3s-45f", "ulx3s-25f", "ulx3s-12f", "icebreaker")
_STUDY = "study.json"
_STUDY_KEYS = {"version", "points", "recommended", "tolerance", "budget", "proof"}
_STUDY_FILES = (_STUDY, "study.html", "study.csv", "formats.json")
_JOURNAL = "points.jsonl"
_JOURNAL_START = b'\n{"version": 1, "key": "'


@dataclass(frozen=True)
class OwnFile:
    """A file that Optigate wrote.

    `sha256` is that of its contents then, or None if they are not known. `of_design` marks what was made from the
    folder's core, and so does not fit the next one.
    """

    sha256: str | None
    of_design: bool

    def is_unchanged(self, path: Path) -> bool:
        return self.sha256 is not None and self.sha256 == digest(path)


def digest(path: Path) -> str | None:
    """The SHA-256 of a plain file, or None for a link, a folder or what cannot be read."""
    if path.is_symlink() or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def own_files(folder: Path) -> dict[str, OwnFile]:
    """Optigate's files in `folder`, by their path from there with forward slashes. The record itself is one."""
    recorded = _recorded(folder)
    owned = {} if recorded is None else recorded | {RECORD: OwnFile(None, of_design=False)}
    unrecorded: dict[str, OwnFile] = {}
    if DESIGN not in owned:
        unrecorded |= {name: OwnFile(None, of_design=name != BENCH) for name in _files_of_design(folder)}
    if _STUDY not in owned:
        unrecorded |= dict.fromkeys(_files_of_study(folder), OwnFile(None, of_design=False))
    return {name: file for name, file in (unrecorded | owned).items() if _lies_in(folder, name)}


def record_text(files: dict[str, OwnFile]) -> str:
    listed = {name: asdict(files[name]) for name in sorted(files) if name != RECORD}
    return json.dumps({"format": _FORMAT, "version": _VERSION, "files": listed}, indent=1) + "\n"


def synth_files(top: str, board: str) -> list[str]:
    """What `synth` may write for the core `top`."""
    routed: tuple[str, ...] = (f"{top}.bit", f"{top}.bin", f"{top}.fs", "routed.json", "yosys.log", "nextpnr.log")
    if board == "arty-a7-100":
        routed = (f"{top}.bit", "routed.json", *Vivado.logs)
    vendor = (f"{top}.xdc", f"{top}.sdc", "vivado.tcl", "quartus.tcl")
    return [f"{board}/{name}" for name in routed] + [f"vendor/{name}" for name in vendor]


def _lies_in(folder: Path, name: str) -> bool:
    path = folder / name
    return not Path(name).is_absolute() and ".." not in Path(name).parts and (path.is_symlink() or path.is_file())


def _json_object(path: Path) -> dict[str, Any]:
    """The object in a JSON file; an empty one if the file is absent or holds anything else."""
    try:
        table = json.loads(read_text(path)) if path.is_file() else None
    except (OptigateError, ValueError, RecursionError):
        return {}
    return table if isinstance(table, dict) else {}


def _recorded(folder: Path) -> dict[str, OwnFile] | None:
    """The record's entries, or None if the folder has no record that Optigate wrote."""
    table = _json_object(folder / RECORD)
    if table.get("format") != _FORMAT:
        return None
    if table.get("version") != _VERSION:
        raise OptigateError(
            f"{folder / RECORD}: this release reads version {_VERSION}, not {table.get('version')!r}; upgrade Optigate"
        )
    try:
        return {name: OwnFile(**entry) for name, entry in table["files"].items()}
    except (KeyError, TypeError, AttributeError):
        return None


def _files_of_design(folder: Path) -> list[str]:
    """What a `design.json` accounts for. One that Optigate did not write accounts for nothing."""
    try:
        top = read_design(folder).core.interface.top
    except OptigateError:
        return []
    built = [DESIGN, "README.md", "report.html", "bench/vectors.json", BENCH]
    built += [top + suffix for suffix in (".v", ".h", ".vcd", ".fst")]
    return built + [name for board in _EARLIER_BOARDS for name in synth_files(top, board)]


def _files_of_study(folder: Path) -> list[str]:
    """What a `study.json` accounts for, and the journal, which an interrupted study leaves alone."""
    names = list(_STUDY_FILES) if _json_object(folder / _STUDY).keys() >= _STUDY_KEYS else []
    if (folder / _JOURNAL).is_file():
        with (folder / _JOURNAL).open("rb") as file:
            if file.read(len(_JOURNAL_START)) == _JOURNAL_START:
                names.append(_JOURNAL)
    return names
