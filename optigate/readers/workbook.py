"""The sheets of Excel and OpenDocument workbooks, through calamine."""

from __future__ import annotations

import io
import re
import zipfile

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from optigate.support.errors import OptigateError, unknown
from optigate.support.progress import log

from .table import Grid, Row, check_cells
from .text import check_size

SUFFIXES = (".xlsx", ".xlsm", ".ods")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ERROR = re.compile(rb'<c (?=[^>]*\bt="e")[^>]*?\b(r="\w+")[^>]*(?<!/)>.*?</c>', re.DOTALL)
_UNCOMPUTED = re.compile(rb'<c (?![^>]*\bt="str")[^>]*?\b(r="\w+")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_AS_TEXT = rb'<c \1 t="inlineStr"><is><t>%s</t></is></c>'
_EXACT_INTEGERS = 2**53


class Workbook:
    """A workbook's worksheets, by name."""

    def __init__(self, data: bytes) -> None:
        if zipfile.is_zipfile(io.BytesIO(data)):
            data = _prepared(data)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.names = [sheet.name for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]

    def grid(self, name: str | None, source: str) -> Grid:
        """The cells of the sheet `name`, or else of the only sheet that holds numbers."""
        if name is not None:
            if name not in self.names:
                raise unknown("sheet", name, self.names)
            return _grid(self._book.get_sheet_by_name(name))
        grids = {name: _grid(self._book.get_sheet_by_name(name)) for name in self.names}
        numeric = [name for name, grid in grids.items() if _has_numbers(grid)]
        if not numeric:
            raise OptigateError("the file holds no numbers")
        if len(numeric) > 1:
            raise OptigateError(
                f"the sheets {', '.join(map(repr, numeric))} all hold numbers; "
                'keep one, or choose it in the problem file with sheet = "NAME"'
            )
        if len(grids) > 1:
            log.info("%s: reading the sheet %r, since the others hold no numbers", source, numeric[0])
        return grids[numeric[0]]


def _prepared(data: bytes) -> bytes:
    """A zipped workbook of a safe size, with text in each cell that calamine would give as empty."""
    prepared = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as package, zipfile.ZipFile(prepared, "w") as copy:
        check_size(sum(member.file_size for member in package.infolist()))
        for name in package.namelist():
            part = package.read(name)
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                _check_rectangle(part)
                part = _ERROR.sub(_AS_TEXT % b"#ERROR!", part)
                part = _UNCOMPUTED.sub(_AS_TEXT % b"#UNCOMPUTED!", part)
            copy.writestr(name, part)
    return prepared.getvalue()


def _check_rectangle(sheet: bytes) -> None:
    """Refuse a sheet before calamine spends the memory: it makes a full rectangle around the cells."""
    columns = set()
    rows = set()
    for cell in _FILLED_CELL.finditer(sheet):
        columns.add(cell[1])
        rows.add(cell[2])
    check_cells(_extent(set(map(_column_number, columns))) * _extent(set(map(int, rows))))


def _extent(numbers: set[int]) -> int:
    return max(numbers) - min(numbers) + 1 if numbers else 0


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _has_numbers(grid: Grid) -> bool:
    return any(re.fullmatch(r"-?[\d.,]+(e[+-]?\d+)?", cell) for row in grid.rows for cell in row.cells)


def _grid(sheet: CalamineSheet) -> Grid:
    """A sheet's cells as text."""
    if sheet.start is None:
        return Grid([], [], "\t")
    check_cells(sheet.height * sheet.width)
    top = sheet.start[0]
    rows = []
    for line, row in enumerate(sheet.to_python(), top + 1):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return Grid(rows, [], "\t")


def _text(value: object) -> str:
    """A cell as a CSV file would have it. A fraction gets an exponent, so that 1.234 is beyond doubt."""
    if isinstance(value, float):
        if value.is_integer() and abs(value) < _EXACT_INTEGERS:
            return str(int(value))
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return " ".join(str(value).replace("−", "-").split())
