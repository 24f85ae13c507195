"""Replaces files in a folder so that a kill at any moment leaves the old ones whole, or all that the new ones need.

The new files and a plan become the folder's PENDING in one rename. Each later step can be done twice, so whoever finds
a PENDING carries out its plan.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from optigate.support.errors import OptigateError

RECORD = ".optigate.json"
PENDING = ".optigate-pending"
_PLAN = ".optigate-plan.json"
_VERSION = 1


def commit(staged: Path, folder: Path, record: str, kept: Mapping[str, str], deleted: Sequence[str]) -> None:
    """Put the `staged` files and the `record` into `folder`. Before that, the files in `kept` get their new names,
    and those in `deleted` go. `staged` is on the same disk, and is left empty."""
    (staged / RECORD).write_text(record, encoding="utf-8")
    plan = {"version": _VERSION, "kept": kept, "deleted": deleted}
    (staged / _PLAN).write_text(json.dumps(plan), encoding="utf-8")
    folder.mkdir(parents=True, exist_ok=True)
    staged.rename(folder / PENDING)
    try:
        finish(folder)
    except KeyboardInterrupt:
        finish(folder)
        raise
    staged.mkdir()


def finish(folder: Path) -> None:
    """Carry out what is pending in `folder`, if anything is."""
    pending = folder / PENDING
    if pending.is_symlink() or not pending.is_dir():
        return
    if (pending / _PLAN).is_file():
        _make_room(folder, pending / _PLAN)
        (pending / _PLAN).unlink()  # From here on, a file in the folder may be a new one.
    for path in sorted(path for path in pending.rglob("*") if path.is_file()):
        target = folder / path.relative_to(pending)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, target)
    shutil.rmtree(pending)


def _make_room(folder: Path, file: Path) -> None:
    try:
        plan = json.loads(file.read_text(encoding="utf-8"))
        kept = {name: PurePosixPath(name).with_name(new) for name, new in plan["kept"].items()}
        places = [PurePosixPath(name) for name in (*kept, *plan["deleted"])]
        if plan["version"] != _VERSION or any(place.is_absolute() or ".." in place.parts for place in places):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise OptigateError(f"{file.parent}: an interrupted command left this, and it is damaged; remove it") from None
    for name, new in kept.items():
        if os.path.lexists(folder / name) and not os.path.lexists(folder / new):
            (folder / name).rename(folder / new)
    for name in plan["deleted"]:
        (folder / name).unlink(missing_ok=True)
    for place in places:
        with suppress(OSError):  # A folder that is not empty stays.
            for parent in place.parents[:-1]:
                (folder / parent).rmdir()
