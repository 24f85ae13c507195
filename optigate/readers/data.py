"""Arrays from data files: tables, workbooks, Matrix Market, NumPy's .npy and .npz, and MATLAB's .mat."""

from __future__ import annotations

import gc
import io
import math
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from optigate.problem.declarations import Input
from optigate.support import limits
from optigate.support.errors import OptigateError, located, unknown
from optigate.support.progress import log

from . import columns, workbook
from .csv_file import read_grid
from .matrix_market import is_matrix_market, read_matrix_market
from .table import Grid
from .text import check_size, read_bytes, read_text

_ARCHIVES = (".npz", ".mat")


@dataclass(frozen=True)
class Samples:
    """Says that a file holds a parameter's samples. `shape` is None if the file decides it."""

    shape: tuple[int, ...] | None
    other_parameters: Collection[str] = ()


def suffix(path: Path) -> str:
    """The suffix that tells a file's format: in lower case, and without .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_array(
    path: Path, key: str | None = None, *, name: str = "", sheet: str | None = None, samples: Samples | None = None
) -> Any:
    """The array for the constant or parameter `name`.

    `key` picks an array of an archive, a sheet of a workbook or a column of a table; `sheet` picks a sheet too.
    """
    kind = suffix(path)
    with located(path.name), _undamaged(kind), _without_collector():
        if sheet is not None and kind not in workbook.SUFFIXES:
            raise OptigateError("only a workbook has sheets")
        if kind in _ARCHIVES:
            arrays = _archive(path)
            key = key or (next(iter(arrays)) if len(arrays) == 1 else name)
            if key not in arrays:
                raise unknown("key", key, arrays)
            return arrays[key]()
        if kind == ".npy":
            return np.load(io.BytesIO(read_bytes(path)), allow_pickle=False)
        if kind in workbook.SUFFIXES:
            book = workbook.Workbook(read_bytes(path))
            if sheet is None and key in book.names:
                return _from_grid(book.grid(key, path.name), None, name, samples, path.name)
            if sheet is None and name in book.names:
                sheet = name
            return _from_grid(book.grid(sheet, path.name), key, name, samples, path.name)
        text = _table_text(path)
        if is_matrix_market(text):
            return _flattened(read_matrix_market(text))
        width = math.prod(samples.shape) if samples and samples.shape is not None and not key else None
        return _from_grid(
            read_grid(text, width, [key or name] if key or samples else ()), key, name, samples, path.name
        )


def read_inputs(path: Path, inputs: Mapping[str, Input]) -> dict[str, Any]:
    """The parameters that a file gives, with a row for each case."""
    if not inputs:
        raise OptigateError(f"{path.name}: the problem has no parameters to take from it")
    kind = suffix(path)
    shapes = {name: declared.shape for name, declared in inputs.items()}
    if kind in (".npy", ".mtx"):
        if len(inputs) > 1:
            raise OptigateError(f"{path.name}: it holds one array without a name; use .npz or a table with a header")
        return {next(iter(inputs)): read_array(path)}
    with located(path.name), _undamaged(kind), _without_collector():
        if kind in _ARCHIVES:
            return _named_arrays(path, inputs)
        if kind in workbook.SUFFIXES:
            return columns.read_cases(workbook.Workbook(read_bytes(path)).grid(None, path.name), shapes, path.name)
        text = _table_text(path)
        if is_matrix_market(text):
            raise OptigateError("it is a Matrix Market file; give it the suffix .mtx")
        width = sum(map(math.prod, shapes.values()))
        scalars = [name for name, shape in shapes.items() if not shape]
        return columns.read_cases(read_grid(text, width, scalars), shapes, path.name)


def _table_text(path: Path) -> str:
    if suffix(path) in (".xls", ".xlsb"):  # Their cells with errors cannot be told from empty ones.
        raise OptigateError("Excel's binary formats are not supported; save it as .xlsx")
    return read_text(path)


def _from_grid(grid: Grid, key: str | None, name: str, samples: Samples | None, source: str) -> Any:
    if key:
        return columns.read_column(grid, key, source)
    if samples:
        return columns.read_samples(grid, name, samples.shape, samples.other_parameters, source)
    return columns.read_constant(grid, name, source)


@contextmanager
def _undamaged(kind: str) -> Iterator[None]:
    try:
        yield
    except OptigateError:
        raise
    except NotImplementedError:
        raise OptigateError("MATLAB 7.3 files are not supported; save it with -v7") from None
    except Exception as error:  # NumPy, SciPy and calamine raise a dozen kinds for damaged files.
        cause = "it holds Python objects" if "pickle" in str(error) else str(error) or type(error).__name__
        raise OptigateError(f"cannot read it as {kind} data: {cause}") from None


@contextmanager
def _without_collector() -> Iterator[None]:
    """A large table is millions of lists without a cycle, and the search for cycles would take much of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _flattened(array: Any) -> Any:
    return array if sparse.issparse(array) else columns.as_vector(array)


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


def _named_arrays(path: Path, inputs: Collection[str]) -> dict[str, Any]:
    arrays = _archive(path)
    found = {name: load() for name, load in arrays.items() if name in inputs}
    if not found:
        raise OptigateError(f"no array is named after a parameter ({', '.join(inputs)})")
    if skipped := [name for name in arrays if name not in inputs]:
        log.info("%s: skipped the arrays %s", path.name, ", ".join(map(repr, skipped)))
    return found
