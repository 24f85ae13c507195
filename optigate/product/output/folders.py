"""The one way into a user's folder. It loses none of their bytes, and a failure leaves the earlier output whole.

Output is written to a `staging` folder and then moved in by `publish`. That replaces or removes only Optigate's own
files, and only while they are as it wrote them: a changed one is kept under another name. Any other file in the way
is a refusal, which `check_free` gives before the work.

`publish` commits in one rename, and `pending.finish` does the rest, if need be in the next command.
"""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

from optigate.support.errors import OptigateError
from optigate.support.progress import log

from .ownership import OwnFile, digest, own_files, record_text
from .pending import RECORD, commit, finish

_forced = ContextVar("forced", default=False)


@contextmanager
def forcing(force: bool = True) -> Iterator[None]:
    """What --force does: inside, a foreign file in the way is kept under another name, and the work goes on."""
    token = _forced.set(force)
    try:
        yield
    finally:
        _forced.reset(token)


def check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise OptigateError(f"{existing}: this is a file, and the output needs a folder")
    if not os.access(existing, os.W_OK):
        raise OptigateError(f"{existing}: the folder is not writable")


def check_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse if a foreign file in `folder` is in the way of one of `names`. A name may hold `*`."""
    check_writable(folder)
    finish(folder)
    plain = []
    for name in names:
        plain += [path.relative_to(folder).as_posix() for path in folder.glob(name)] if "*" in name else [name]
    _refuse(folder, _foreign(folder, plain, own_files(folder)))


def check_free_file(path: Path, sources: Collection[Path] = ()) -> None:
    """`check_free` for a file that the user named, which must be none of the command's `sources` either.

    An empty file may go: it was made to reserve the name.
    """
    if path.name in ("", "..", RECORD) or path.is_dir():
        raise OptigateError(f"{path}: give the name of a file to write")
    if _is_among(path, sources) and not _forced.get():
        raise OptigateError(f"{path}: this command reads that file; write to another")
    check_writable(path.parent)
    names = [] if _is_empty(path) else [path.name]
    _refuse(path.parent, _foreign(path.parent, names, own_files(path.parent)))


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder on the same disk as `folder`, which is removed afterwards."""
    check_writable(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.is_dir())
    with tempfile.TemporaryDirectory(prefix=".optigate-", dir=existing) as name:
        staged = Path(name, "files")
        staged.mkdir()
        try:
            yield staged
        except OSError as error:  # Users know the place that they asked for, and not this one.
            place = Path(error.filename or staged)
            if place.is_relative_to(staged):
                error.filename = str(folder / place.relative_to(staged))
            raise


def publish(staged: Path, folder: Path, *, of_design: bool = False, new_design: bool = False) -> None:
    """Move the staged files into `folder`, and record them as Optigate's.

    `of_design` marks files made from the folder's core. `new_design` marks a build, which removes all such files of
    the core before it.
    """
    finish(folder)
    names = [path.relative_to(staged).as_posix() for path in sorted(staged.rglob("*")) if path.is_file()]
    arriving = {name: OwnFile(digest(staged / name), of_design or new_design) for name in names if name != RECORD}
    owned = own_files(folder)
    foreign = _foreign(folder, arriving, owned)
    _refuse(folder, foreign)
    leaving = [name for name, file in owned.items() if name in arriving or (new_design and file.of_design)]
    reasons = dict.fromkeys(foreign, "was in the way")
    reasons |= {name: _reason_to_keep(folder / name, owned.pop(name), arriving.get(name)) for name in leaving}
    kept = {name: _free_name(folder / name, reason) for name, reason in reasons.items() if reason}
    commit(staged, folder, record_text(owned | arriving), kept, [name for name in leaving if name not in kept])


def write_files(folder: Path, texts: Mapping[str, str]) -> None:
    """Write and publish text files, by their paths from `folder`."""
    with staging(folder) as staged:
        fill(staged, texts)
        publish(staged, folder)


def write_file(path: Path, text: str, sources: Collection[Path] = ()) -> None:
    """Write and publish one text file that the user named. `sources` are the files that it was made from."""
    check_free_file(path, sources)
    if _is_among(path, sources):
        path.rename(path.with_name(_free_name(path, "is an input")))
    elif _is_empty(path):
        path.unlink()
    write_files(path.parent, {path.name: text})


def fill(staged: Path, texts: Mapping[str, str]) -> None:
    """Write text files into a staging folder, as UTF-8 with the line ends that they have."""
    for name, text in texts.items():
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            (staged / name).write_text(text, encoding="utf-8", newline="")
        except OSError as error:  # A full disk names no file.
            error.filename = str(staged / name)
            raise


def claim(path: Path) -> None:
    """Make `path` Optigate's own, for a journal that is only ever appended to."""
    if path.name not in own_files(path.parent):
        write_files(path.parent, {path.name: ""})


def _is_among(path: Path, others: Collection[Path]) -> bool:
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.is_symlink() and path.stat().st_size == 0


def _foreign(folder: Path, names: Iterable[str], owned: Mapping[str, OwnFile]) -> list[str]:
    """What is in the way of `names` and the record: anything at their place, or a file where they need a folder."""
    found = []
    for name in (*names, RECORD):
        for parent in PurePosixPath(name).parents[:-1]:
            if (folder / parent).is_dir():
                check_writable(folder / parent)
            elif os.path.lexists(folder / parent):
                found.append(str(parent))
        if os.path.lexists(folder / name) and name not in owned:
            found.append(name)
    return list(dict.fromkeys(found))


def _refuse(folder: Path, foreign: list[str]) -> None:
    if not foreign or _forced.get():
        return
    listed = ", ".join(str(folder / name) for name in foreign)
    it = "it" if len(foreign) == 1 else "them"
    raise OptigateError(
        f"{listed}: in the way of the output, and Optigate did not write {it}; "
        f"write elsewhere, or give --force to have {it} renamed"
    )


def _reason_to_keep(path: Path, written: OwnFile, successor: OwnFile | None) -> str:
    """One of Optigate's files is deleted only if that loses nothing of the user's."""
    if written.is_unchanged(path) or (successor and successor.is_unchanged(path)):
        return ""
    if written.sha256 is None:
        return "is from a release that cannot tell whether you changed it"
    return "was changed after Optigate wrote it"


def _free_name(path: Path, reason: str) -> str:
    """NAME.bak, or NAME.bak2 and so on, to keep `path` under. The new ending keeps it out of a tool's *.v."""
    endings = itertools.chain([".bak"], (f".bak{number}" for number in itertools.count(2)))
    kept = next(path.name + ending for ending in endings if not os.path.lexists(path.with_name(path.name + ending)))
    log.warning("%s %s; it is kept as %s", path, reason, kept)
    return kept
