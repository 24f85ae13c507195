"""Makes the library that stands in for a built core, in its folder `model`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optigate.hdl.hardware import Hardware
from optigate.support.progress import log
from optigate.tb.model import compile_model, model_files

from .folders import check_free, publish, staging

_FOLDER = "model"


@dataclass(frozen=True)
class Model:
    """A shared library with its C header. `compile_flags` follow the sources of a program that uses both."""

    library: Path
    header: Path
    compile_flags: list[str]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"library": str(self.library), "header": str(self.header)}


def make_model(source: Path, hardware: Hardware) -> Model:
    """The model of the Verilog file `source`, as that stands."""
    folder = source.parent
    name = hardware.interface.top
    files = [f"{_FOLDER}/{file}" for file in model_files(name)]
    check_free(folder, files)
    log.info("compiling the Verilog")
    with staging(folder) as staged:
        (staged / _FOLDER).mkdir()
        compile_model(source, hardware, staged / _FOLDER)
        publish(staged, folder, of_design=True)
    home = folder / _FOLDER
    flags = [f"-I{folder}", f"-I{home}", f"-L{home}", f"-l{name}_model", "-Xlinker", "-rpath"]
    return Model(folder / files[0], folder / files[1], [*flags, "-Xlinker", str(home.resolve())])
