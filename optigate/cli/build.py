"""`optigate build`: the Verilog and what goes with it."""

from argparse import Namespace
from pathlib import Path

from optigate.hdl.generate import check_options
from optigate.product.output.build import Build
from optigate.product.output.folders import staging
from optigate.product.output.writer import check_target, place_for_failure, replace_folder, write_build
from optigate.support.progress import log

from . import flags
from .designing import designing
from .display import build_text, printable
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    folder = Path(arguments.output)
    problem, inputs = flags.problem_and_inputs(arguments)
    check_options(arguments.bus, arguments.interleave, problem.time is not None)
    check_target(folder, problem)
    with designing(arguments, problem, inputs) as design, staging(folder) as staged:
        if write_build(design, staged, arguments.bus, arguments.interleave, inputs).failure:
            folder = place_for_failure(folder)
        replace_folder(staged, folder)
    built = Build(folder)
    for reason in dict.fromkeys(built.passed_over.values()):
        names = [name for name, its in built.passed_over.items() if its == reason]
        log.info("passed over %s: %s %s", ", ".join(names), "each" if len(names) > 1 else "it", printable(reason))
    return Reply(built.to_json(), build_text(built), success=not built.failure)
