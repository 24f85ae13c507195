"""What a command hands back to be printed."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reply:
    """A command's outcome: `data` is printed with --json, and `text` without. Exit status 1 unless `success`."""

    data: dict[str, Any]
    text: str
    success: bool = True
