"""`optigate model`: the Verilog in a folder as a shared library, for firmware to run against."""

import shlex
from argparse import Namespace

from optigate.product.output.build import Build

from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    model = Build(arguments.folder).model()
    lines = [
        f"{model.library}: the core as a library, which {model.header} describes",
        f"compile a program with: cc program.c {shlex.join(model.compile_flags)}",
    ]
    return Reply(model.to_json(), "\n".join(lines))
