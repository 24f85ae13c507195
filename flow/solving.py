"""The earlier spelling of a compiler's methods."""

from typing import Any


def solve(design: Any, *arguments: Any, **more: Any) -> Any:
    return design.solve(*arguments, **more)


def run(design: Any, *arguments: Any, **more: Any) -> Any:
    return design.run(*arguments, **more)


def trajectory(design: Any, *arguments: Any, **more: Any) -> Any:
    return design.trajectory(*arguments, **more)


def path_of(design: Any, *arguments: Any) -> Any:
    return design.path_of(*arguments)
