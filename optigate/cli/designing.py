"""The design that a command line describes, and its answers."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from optigate.methods.candidate import Candidate
from optigate.methods.choice import choose
from optigate.methods.request import Request
from optigate.methods.results import Result
from optigate.problem.problem import Problem
from optigate.product.output.pending import PENDING
from optigate.readers.examples import examples
from optigate.support.errors import OptigateError, located

from . import flags
from .display import results_text
from .reply import Reply


@contextmanager
def designing(arguments: Namespace, problem: Problem, inputs: dict[str, Any]) -> Iterator[Candidate]:
    """The design of the command line; making it may take long. Errors raised inside name the problem's file."""
    with located(Path(arguments.problem).name):
        request = Request.of(problem, flags.choices(arguments), getattr(arguments, "board", None), arguments.formats)
        request.checker.cases(inputs)  # Refuses bad inputs before any tuning.
        needs = {
            "--model ode": getattr(arguments, "model", None) == "ode",
            "--interleave": getattr(arguments, "interleave", None) is not None,
        }
        yield choose(request, *(flag for flag, given in needs.items() if given))


def is_built(name: str) -> bool:
    """Whether `name` means a folder. An example's name does so only if a core was built there."""
    if name in examples():
        return Path(name, "design.json").exists() or Path(name, PENDING).exists()
    return Path(name).is_dir()


def refuse_design_flags(arguments: Namespace, **others: object) -> None:
    """A built core has no choices left. `others` are the command's own flags that need a problem, with their values."""
    given = flags.choices(arguments) | {"formats": arguments.formats, "parameter": arguments.parameter, **others}
    given["option"] = given.pop("options")
    for name, value in given.items():
        if value:
            flag = "--" + name.replace("_", "-")
            raise OptigateError(f"{flag} needs a problem, and {arguments.problem} is a core that is built already")


def results_reply(network: str | None, word: int | None, results: list[Result]) -> Reply:
    """The reply of `solve`. It succeeds if every case converged."""
    data = {"network": network, "word": word, "results": [result.to_json() for result in results]}
    return Reply(data, results_text(results), all(result.status == "converged" for result in results))


def solve_design(design: Candidate, inputs: dict[str, Any], model: str, warm: bool) -> Reply:
    """Solve the cases. The reply names no network if the problem has no optimum to design one for."""
    results = design.solve(inputs, model=model, warm=warm)
    if all(result.steps == 0 and result.cycles is None for result in results):
        return results_reply(None, None, results)
    word = design.word if model == "fixed" else None
    return results_reply(design.network, word, results)
