"""Lists what a program may rely on: the commands' flags, and the public names with their members and arguments."""

import argparse
import dataclasses
import inspect

import optigate
from optigate.tb.bench import Bench
from optigate.tb.user import run


def _flags(parser):
    commands = next(action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"{name} {flag} = {action.default}"
                yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def _arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if argument.kind == argument.POSITIONAL_OR_KEYWORD else ""
        plain = isinstance(argument.default, int | float | str | None)
        yield f"{name}({argument.name}{position})"  # An argument may gain a default.
        if plain:
            yield f"{name}({argument.name}{position} = {argument.default})"


def _members(thing):
    kind = thing if inspect.isclass(thing) else type(thing)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in (name for name in [*dir(thing), *fields] if not name.startswith("_")):
        yield f"{kind.__name__}.{name}"
        if inspect.isfunction(member := getattr(kind, name, None)):
            yield from _arguments(f"{kind.__name__}.{name}", member)


def surface(parser, built):
    """One line for each item. `built` is any `Build`, which gives instances to look at."""
    lines = set(_flags(parser))
    for thing in [*(getattr(optigate, name) for name in optigate.__all__), Bench, run]:
        lines.add(thing.__name__)
        if thing is not optigate.OptigateError:
            lines.update(_arguments(thing.__name__, thing), _members(thing) if inspect.isclass(thing) else ())
    for instance in (built, built.problem, optigate.Design(built.problem)):
        lines.update(_members(instance))
    lines.update(f"build's JSON: {key}" for key in built.to_json())
    return lines
