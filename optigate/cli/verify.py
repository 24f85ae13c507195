"""`optigate verify`: simulates the Verilog in a folder against the emulator."""

from argparse import Namespace

from optigate.product.output.build import Build
from optigate.support.errors import Failure

from . import flags
from .display import verification_text
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    built = Build(arguments.folder)
    inputs = flags.inputs_for(built.problem, arguments)
    try:
        checked = built.verify(inputs, simulator=arguments.simulator, waves=arguments.waves, warm=arguments.warm)
    except Failure as failure:
        data = {"passed": False, "mismatches": 1, "differences": [str(failure)], "results": [], "drawn": []}
        return Reply(data, f"verification FAILED: {failure}", success=False)
    return Reply(checked.to_json(), verification_text(checked), checked.passed)
