"""Finds and runs Yosys, nextpnr and the packers: native ones first, else YoWASP's."""

from __future__ import annotations

import os
import shutil
import subprocess
import sysconfig
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from optigate.support.errors import Failure, OptigateError


class ToolFailure(Failure):
    """A tool ran, and failed or ran out of time."""

    def __init__(self, message: str, log: str) -> None:
        super().__init__(message)
        self.log = log


def find_tool(name: str, extra: str) -> str:
    """A variable such as NEXTPNR_ECP5 overrides the search."""
    variable = name.upper().replace("-", "_")
    path = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    for candidate in [os.environ[variable]] if variable in os.environ else [name, f"yowasp-{name}"]:
        if found := shutil.which(candidate, path=path):
            return os.path.abspath(found)
    if variable in os.environ:
        raise OptigateError(f"{name} is missing: {variable} names {os.environ[variable]!r}, which is no program")
    raise OptigateError(f"{name} is missing; install it, or run: pip install 'optigate[{extra}]'")


@cache
def version_of(tool: str) -> str:
    """Yosys prints it on stdout and nextpnr on stderr, where a YoWASP tool's first use puts a notice before it."""
    found = subprocess.run([tool, "--version"], capture_output=True, text=True, check=False)
    lines = (found.stdout.strip() or found.stderr.strip()).splitlines()
    return lines[-1] if lines else ""


def run_tool(command: Sequence[str], folder: Path, log: str, seconds: float) -> str:
    """Run inside `folder`, where all paths must be relative: YoWASP cannot see the temporary folder otherwise."""
    name = Path(command[0]).name.removeprefix("yowasp-")
    with (folder / log).open("w") as output:
        try:
            code = subprocess.run(
                command, cwd=folder, stdout=output, stderr=subprocess.STDOUT, timeout=seconds, check=False
            ).returncode
        except subprocess.TimeoutExpired:
            code = None
    text = (folder / log).read_text(errors="replace")
    if code is None:
        raise ToolFailure(
            f"{name} did not finish in {seconds:g} s; raise --time-limit, or build with fewer --multipliers",
            text,
        )
    if code:
        errors = [line for line in text.splitlines() if "ERROR" in line] or text.splitlines()[-1:]
        raise ToolFailure(f"{name} failed: {errors[0] if errors else f'exit status {code}'}", text)
    return text
