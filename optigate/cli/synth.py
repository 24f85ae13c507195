"""`optigate synth`: a bitstream from the Verilog in a folder."""

from argparse import Namespace

from optigate.product.output.bitstream import ProjectOnly
from optigate.product.output.build import Build

from .display import bitstream_text
from .reply import Reply


def execute(arguments: Namespace) -> Reply:
    try:
        routed = Build(arguments.folder).synth(arguments.board, time_limit=arguments.time_limit, seed=arguments.seed)
    except ProjectOnly as project:
        return Reply(project.to_json(), str(project))
    return Reply(routed.to_json(), bitstream_text(routed), routed.meets_timing)
