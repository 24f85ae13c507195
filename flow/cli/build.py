"""`optigate build`: the Verilog and what goes with it."""

from argparse import Namespace
from pathlib import Path

from optigate.flow.output.writer import check_target, write_build
from optigate.hdl.generate import check_options

from . import flags
from .designing import designing
from .display import build_text
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    folder = Path(arguments.output)
    problem, inputs = flags.problem_and_inputs(arguments)
    check_options(arguments.bus, arguments.interleave, problem.time is not None)
    check_target(folder, problem)
    with designing(arguments, problem, inputs) as design:
        built = write_build(design, folder, arguments.bus, arguments.interleave)
    return Reply(built.to_json(), build_text(built))
