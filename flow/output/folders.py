"""Writing an output folder so that a failure leaves the earlier one whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from optigate.reference.support.errors import OptigateError


def check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise OptigateError(f"{existing}: this is a file, and the output needs a folder")
    if not os.access(existing, os.W_OK):
        raise OptigateError(f"{existing}: the folder is not writable")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder on the same disk as `folder`, which is removed afterwards."""
    check_writable(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.is_dir())
    with tempfile.TemporaryDirectory(prefix=".optigate-", dir=existing) as name:
        yield Path(name)


def publish(staged: Path, folder: Path, outdated: Iterable[str] = ()) -> None:
    """Move the staged files in and remove the `outdated` ones. Other files in `folder` stay."""
    files = [path.relative_to(staged) for path in sorted(staged.rglob("*")) if path.is_file()]
    for file in files:
        check_writable((folder / file).parent)
        if (folder / file).is_dir():
            raise OptigateError(f"{folder / file}: a folder is in the way of this file")
    for name in outdated:
        stale = folder / name
        if Path(name) not in files and stale.is_file() and folder.resolve() in stale.resolve().parents:
            stale.unlink()
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(staged / file, folder / file)


def write_file(path: Path, text: str) -> None:
    with staging(path.parent) as staged:
        (staged / path.name).write_text(text, encoding="utf-8", newline="")
        publish(staged, path.parent)
