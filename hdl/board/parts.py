"""What a family knows of its chips, so that a board file need only name one."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from optigate.support.errors import OptigateError, located, unknown


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """What a part holds, and how much of it a core takes unless told otherwise.

    Attributes:
        dsps, luts, brams: What the part has. A block RAM has its family's `bram_bits`.
        multipliers: The default budget.
        limb_multipliers: For a part that is short of logic: the default for a word that is wider than its multipliers,
            since each lane then needs a wider sum and more multiplexers.
        units: For such a part: the units onto which every vector is folded.
    """

    dsps: int
    luts: int
    brams: int
    multipliers: int
    limb_multipliers: int | None = None
    units: int | None = None


class Part(NamedTuple):
    capacity: Capacity
    packages: tuple[str, ...]


class Chip(NamedTuple):
    part: str
    package: str
    speed: str


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """A family's chips. All names are in capitals.

    Attributes:
        speeds: The grades, the slowest first.
        ordering_codes: Patterns of a chip's whole name, with the groups `package` and `speed`.
        part_in_code: Makes the part's name from such a match.
        other_prefixes: Other spellings of the letters that begin a package's name.
        platform: The base of a chip's Amaranth platform.
        pins: A chip's I/O pins, or None if the family's tools are not installed to tell.
        pad: The attributes of a pin, from its I/O standard and its pull: `UP`, `DOWN` or none.
    """

    parts: Mapping[str, Part]
    speeds: tuple[str, ...]
    ordering_codes: tuple[str, ...]
    part_in_code: str
    other_prefixes: Mapping[str, str] = field(default_factory=dict)
    platform: Callable[[Chip], type[Any]]
    pins: Callable[[Chip], Collection[str] | None]
    pad: Callable[[str, str | None], dict[str, str | int]]

    def chip(self, part: str, package: str | None, speed: str | None) -> Chip:
        """The chip that these name. `part` may be a whole ordering code, which then gives the other two."""
        coded: dict[str, str | None] = {}
        if code := next(filter(None, (re.fullmatch(pattern, part) for pattern in self.ordering_codes)), None):
            part, coded = code.expand(self.part_in_code), code.groupdict()
        if part not in self.parts:
            raise unknown("part", part, self.parts)
        packages = self.parts[part].packages
        with located(part):
            package = _agreed("package", self._package(package), self._package(coded.get("package")), packages)
            speed = _agreed("speed", speed and speed.lstrip("-"), coded.get("speed"), self.speeds)
            if package is None:
                raise OptigateError(f"give its 'package': one of {', '.join(packages)}")
        return Chip(part, package, speed or self.speeds[0])

    def _package(self, name: str | None) -> str | None:
        return name and re.sub(r"^[A-Z]+", lambda letters: self.other_prefixes.get(letters[0], letters[0]), name)


def _agreed(key: str, given: str | None, coded: str | None, known: Collection[str]) -> str | None:
    if given and coded and given != coded:
        raise OptigateError(f"the {key} is {given}, but the ordering code has {coded}")
    if (name := given or coded) and name not in known:
        raise OptigateError(f"it has no {key} {name!r}; choose from {', '.join(known) or 'none'}")
    return name or None


def platform_of(base: type[Any], **attributes: object) -> type[Any]:
    """A platform class with these attributes, which is how Amaranth is told of a chip.

    It has no commands for Amaranth's own build script, which is never run and knows fewer packages than nextpnr.
    """
    return type(base.__name__, (base,), {"command_templates": [], **attributes})


def installed_file(package: str, name: str) -> Path | None:
    """A data file of a Python package, if that is installed. The package is not imported."""
    spec = find_spec(package)
    file = Path(spec.origin).parent / name if spec and spec.origin else None
    return file if file and file.is_file() else None
