"""Frozen records as JSON and back. Only the record types that the reader lists can be made."""

from __future__ import annotations

import base64
import dataclasses
import math
import zlib
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

_INLINE = 64  # A longer array is stored as compressed little-endian bytes, in base64.
IF_SET = {"if_set": True}
"""The metadata of a field that is stored only if true, so that designs without it keep their hashes."""


def encode(value: Any) -> Any:
    """`value` in JSON's types. A record, an enum, a mapping or an array becomes an object that names its `type`."""
    if dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if f.metadata != IF_SET or getattr(value, f.name)]
        return {"type": type(value).__name__, **{name: encode(getattr(value, name)) for name in names}}
    if isinstance(value, Enum):
        return {"type": type(value).__name__, "member": value.name}
    if isinstance(value, Mapping):
        return {"type": "table", "items": {key: encode(item) for key, item in value.items()}}
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return {
            "type": "sparse",
            "shape": list(rows.shape),
            "csr": encode((rows.data, rows.indices, rows.indptr)),
        }
    if isinstance(value, np.ndarray):
        array = np.ascontiguousarray(value, "<f8" if value.dtype.kind == "f" else "<i8")
        plain = array.size <= _INLINE and np.isfinite(array).all()
        data = array.ravel().tolist() if plain else base64.b64encode(zlib.compress(array.tobytes())).decode()
        return {"type": "array", "dtype": array.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return encode(np.array(value))
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, kinds: Iterable[type]) -> Any:
    """What `encode` was given, with tuples for lists. `kinds` are the record types that it may hold.

    Damaged data raises KeyError, TypeError, ValueError or zlib.error.
    """
    known: dict[str, Any] = {kind.__name__: kind for kind in kinds}

    def read(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(read, item))
        if not isinstance(item, dict):
            return item
        match item["type"]:
            case "table":
                return {key: read(entry) for key, entry in item["items"].items()}
            case "sparse":
                return sparse.csr_array(read(item["csr"]), shape=item["shape"])
            case "array":
                dtype = {"<f8": np.float64, "<i8": np.int64}[item["dtype"]]
                data = item["data"]
                if isinstance(data, str):
                    size = 8 * math.prod(item["shape"])
                    data = np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(data), size), item["dtype"])
                return np.array(data, dtype=dtype).reshape(item["shape"])
        kind = known[item["type"]]
        if issubclass(kind, Enum):
            return kind[item["member"]]
        return kind(**{key: read(entry) for key, entry in item.items() if key != "type"})

    return read(value)
