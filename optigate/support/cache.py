"""Where work that is slow to repeat is kept between commands."""

import os
from pathlib import Path

from platformdirs import user_cache_dir


def cache_folder(kind: str) -> Path:
    """The cache of one `kind`, under OPTIGATE_CACHE or else the user's cache folder. It may be deleted at any time."""
    return Path(os.environ.get("OPTIGATE_CACHE") or user_cache_dir("optigate"), kind)
