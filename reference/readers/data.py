"""Arrays from data files."""

from pathlib import Path
from typing import Any

import numpy as np


def read_array(path: Path, key: str | None = None) -> Any:
    return np.load(path)[key] if key else np.loadtxt(path, delimiter=",")
