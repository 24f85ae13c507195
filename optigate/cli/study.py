"""`optigate study`: how many bits a problem needs, and where."""

from argparse import Namespace
from pathlib import Path

from optigate.product.study.study import study
from optigate.support.errors import located

from . import flags
from .reply import Reply

# The flags that take a list here, and the type of their values.
_SWEPT = {"word": int, "guard": int, "step": float, "rounding": str, "overflow": str, "formula": str, "network": str}


def execute(arguments: Namespace) -> Reply:
    problem, inputs = flags.problem_and_inputs(arguments)
    swept = {f"{name}s": flags.sweep(f"--{name}", getattr(arguments, name), kind) for name, kind in _SWEPT.items()}
    held = {name: value for name, value in flags.choices(arguments).items() if name not in _SWEPT}
    with located(Path(arguments.problem).name):
        found = study(
            problem,
            arguments.output,
            gaps=flags.sweep("--gaps", arguments.gaps, float),
            board=arguments.board,
            inputs=inputs,
            draws=arguments.draws,
            search=not arguments.no_search,
            scheduler=arguments.scheduler,
            **swept,
            **held,
        )
    return Reply(found.to_json(), found.summary(), found.recommended["meets_tolerance"])
