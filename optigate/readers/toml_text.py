"""TOML as people type and paste it."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from optigate.support.errors import OptigateError

_TYPOGRAPHY = str.maketrans(
    {
        "“": '"',
        "”": '"',
        "„": '"',
        "‘": "'",
        "’": "'",
        "−": "-",
        "–": "-",
        "\xa0": " ",
        "\u200b": "",
        "∞": "inf",
    }
)


def parse_toml(text: str) -> dict[str, Any]:
    """The tables in `text`."""
    try:
        return _as_meant(text)
    except RecursionError:
        raise OptigateError("its lists are nested too deeply") from None


def _as_meant(text: str) -> dict[str, Any]:
    """TOML as written, or else with a word processor's characters undone and keys such as α quoted."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = text.translate(_TYPOGRAPHY)
    text = re.sub(r"(?m)^(\s*)(\w*[^\W\x00-\x7f]\w*|(?i:subject to))(\s*=)", r'\1"\2"\3', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = "; write decimals with a point" if re.search(r"=\s*-?\d+,\d", line) else ""
        raise OptigateError(f"this is not valid TOML: {error}{f': {line[:60]!r}' if line else ''}{hint}") from None
