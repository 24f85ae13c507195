"""Arrays from CSV, .npy, .npz and MATLAB .mat files."""

from __future__ import annotations

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from optigate.reference.problem.declarations import Input
from optigate.reference.problem.problem import entry_names
from optigate.reference.support import limits
from optigate.reference.support.errors import OptigateError, located, unknown

from .csv_file import read_table
from .text import check_size, read_bytes


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def _undamaged(kind: str) -> Iterator[None]:
    try:
        yield
    except OptigateError:
        raise
    except NotImplementedError:
        raise OptigateError("MATLAB 7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # NumPy and SciPy raise a dozen kinds for damaged files.
        cause = "it holds Python objects" if "pickle" in str(error) else str(error) or type(error).__name__
        raise OptigateError(f"cannot read it as {kind} data: {cause}") from None


def _flattened(array: Any) -> Any:
    """Tables and MATLAB have no vectors, so one row or one column is one."""
    return array if sparse.issparse(array) or min(array.shape, default=1) > 1 else np.squeeze(array)


def _matlab(data: bytes, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind != "sparse" and math.prod(shape) > limits.ENTRIES:
        raise OptigateError(f"{name} is past the limit of {limits.ENTRIES:,} entries")
    return _flattened(scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name])


def _archive(path: Path) -> dict[str, Callable[[], Any]]:
    """A loader for each array, so that those which are not asked for cost nothing."""
    data = read_bytes(path)
    if suffix(path) == ".mat":
        return {entry[0]: partial(_matlab, data, *entry) for entry in scipy.io.whosmat(io.BytesIO(data))}
    with zipfile.ZipFile(io.BytesIO(data)) as packed:
        check_size(sum(member.file_size for member in packed.infolist()))
    arrays = np.load(io.BytesIO(data), allow_pickle=False)
    if {"format", "shape", "data"} <= set(arrays):
        return {"matrix": lambda: sparse.load_npz(io.BytesIO(data))}
    return {name: partial(arrays.__getitem__, name) for name in arrays}


def read_array(path: Path, key: str | None = None, *, default_key: str = "", columns: int | None = None) -> Any:
    """One array. `key` picks it from an archive, or picks a named column of a table."""
    kind = suffix(path)
    with located(path.name), _undamaged(kind):
        if kind in (".npz", ".mat"):
            arrays = _archive(path)
            key = key or (next(iter(arrays)) if len(arrays) == 1 else default_key)
            if key not in arrays:
                raise unknown("key", key, arrays)
            return arrays[key]()
        if kind == ".npy":
            return np.load(io.BytesIO(read_bytes(path)), allow_pickle=False)
        if kind in (".xlsx", ".xls", ".ods"):
            raise OptigateError("workbooks are not supported; save the sheet as CSV")
        table = read_table(path, None if key else columns)
        if key and key not in (table.header or ()):
            raise unknown("column", key, table.header or ())
        return _flattened(table.values[:, (table.header or []).index(key)] if key else table.values)


def read_inputs(path: Path, inputs: Mapping[str, Input]) -> dict[str, Any]:
    """The parameters that a file gives. A table's columns go by name, or else in the order of declaration."""
    if not inputs:
        raise OptigateError(f"{path.name}: the problem has no parameters to take from it")
    kind, sizes = suffix(path), [math.prod(declared.shape) for declared in inputs.values()]
    if kind == ".npy" and len(inputs) == 1:
        return {next(iter(inputs)): read_array(path)}
    with located(path.name), _undamaged(kind):
        if kind in (".npz", ".mat"):
            found = {name: load() for name, load in _archive(path).items() if name in inputs}
            if not found:
                raise OptigateError(f"no array is named after a parameter ({', '.join(inputs)})")
            return found
        table = read_table(path, sum(sizes), list(inputs))
        if named := _by_name(table.header or [], inputs):
            return {name: table.values[:, places] for name, places in named.items()}
        if table.values.shape[1] != sum(sizes):
            raise OptigateError(f"there are {table.values.shape[1]} columns, and {', '.join(inputs)} take {sum(sizes)}")
        return dict(zip(inputs, np.split(table.values, np.cumsum(sizes)[:-1], axis=1), strict=True))


def _by_name(header: list[str], inputs: Mapping[str, Input]) -> dict[str, list[int]]:
    """The columns of each parameter that the header names: as `q[0]`, or also as `q0`, `q_0` or `Q 0`."""

    def loose(text: str) -> str:
        return re.sub(r"[\W_]+", "", text).lower()

    found, strict = {}, len({loose(name) for name in inputs}) < len(inputs)
    titles = header if strict else [loose(title) for title in header]
    for name, declared in inputs.items():
        wanted = entry_names(name, declared.shape)
        from_one = [f"{name}{i + 1}" for i in range(len(wanted))]
        spellings = [[w if strict else loose(w) for w in spelling] for spelling in (wanted, from_one)]
        if complete := next((s for s in spellings if set(s) <= set(titles)), None):
            if twice := [title for title in complete if titles.count(title) > 1]:
                raise OptigateError(f"two columns are named {header[titles.index(twice[0])]}")
            found[name] = [titles.index(title) for title in complete]
        elif set(spellings[0]) & set(titles):
            missing = next(w for w, s in zip(wanted, spellings[0], strict=True) if s not in titles)
            raise OptigateError(f"there is no column {missing}")
    unused = [title for i, title in enumerate(header) if all(i not in places for places in found.values())]
    if found and unused and len(found) < len(inputs):
        absent = ", ".join(name for name in inputs if name not in found)
        raise OptigateError(
            f"the column {unused[0]!r} is no parameter, and {absent} has no column; rename or remove it"
        )
    return found
