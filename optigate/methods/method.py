"""A kind of core, as the rest of Optigate knows it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from optigate.problem.model import Cases

from .candidate import Candidate
from .core import Core
from .study import StudySetup


@dataclass(frozen=True, kw_only=True, eq=False)
class Method:
    """One entry of `METHODS`.

    Attributes:
        networks: The names that `--network` selects it by.
        candidate: Compiles a request.
        core: Its finished solvers.
        honours: Those of `Request.flags` that it can follow.
        study: Makes the set-up of a study from a candidate and the cases.
    """

    networks: Collection[str]
    candidate: type[Candidate]
    core: type[Core]
    honours: Collection[str] = ()
    study: Callable[[Any, Cases], StudySetup] = StudySetup
