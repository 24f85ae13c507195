"""Matrix Market files, through SciPy. Their lines are checked first, since SciPy reads 1,5 as 1."""

from __future__ import annotations

import io
import re
from typing import Any

import scipy.io
from scipy import sparse

from optigate.support import limits
from optigate.support.errors import OptigateError

_BANNER = re.compile(r"\s*%%MatrixMarket", re.IGNORECASE)
_VALUE = {
    "real": r"[ \t]*[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)",
    "integer": r"[ \t]*[+-]?\d+",
    "pattern": "",
}


def is_matrix_market(text: str) -> bool:
    return _BANNER.match(text) is not None


def read_matrix_market(text: str) -> Any:
    """The matrix: sparse if the file lists coordinates, unless it has one row or one column."""
    banner, _, body = text.lstrip().partition("\n")
    if not body.isascii():
        body = body.replace("−", "-").replace("\xa0", " ")
    words = banner.lower().split()[1:]
    body = re.sub(r"(?m)^[ \t]*%.*", "", body).lower()
    data = f"%%MatrixMarket {' '.join(words)}\n{body.lstrip()}\n".encode()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(data))
    if field not in _VALUE:
        raise OptigateError(f"expected real numbers, found {field} ones")
    if max(rows, columns, entries) > limits.ENTRIES:
        raise OptigateError(f"the matrix is past the limit of {limits.ENTRIES:,} entries")
    indices = r"[ \t]*\d+[ \t]+\d+(?![\d.])" if layout == "coordinate" else ""
    sizes_end = body.find("\n", len(body) - len(body.lstrip()))
    wrong = re.compile(rf"\n(?!(?:{indices}{_VALUE[field]})?[ \t]*(?:\n|\Z))(.*)").search(body, sizes_end)
    if wrong:
        line = body.count("\n", 0, wrong.start()) + 3
        raise OptigateError(f"line {line}: {wrong[1].strip()[:40]!r} is no entry of a {field} matrix")
    matrix = scipy.io.mmread(io.BytesIO(re.sub(rb"(?<=\s)\+", b"", data)))
    if not sparse.issparse(matrix):
        return matrix
    packed = sparse.csr_array(matrix)
    if packed.nnz < matrix.nnz:
        raise OptigateError("an entry is given twice; a symmetric matrix lists only its lower triangle")
    return packed if min(rows, columns) > 1 else packed.toarray()
