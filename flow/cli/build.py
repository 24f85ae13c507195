"""`optigate build`: the Verilog and what goes with it."""

from argparse import Namespace
from pathlib import Path

from optigate.flow.output.writer import write_build

from .designing import designing
from .display import build_text
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    with designing(arguments) as (design, _):
        built = write_build(design, Path(arguments.output), arguments.bus, arguments.interleave)
    return Reply(built.to_json(), build_text(built))
