"""From the command line's flags to a problem, its choices and its cases."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from optigate.flow.progress import log
from optigate.reference.problem.declarations import Solver, case_rows, fitted
from optigate.reference.problem.problem import Problem
from optigate.reference.readers.data import read_inputs
from optigate.reference.readers.loading import load
from optigate.reference.support.errors import OptigateError, located, unknown

_DEFAULT_RANGE = 0.1


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise OptigateError(f"{flag} {text}: expected NAME=VALUE")
    return {name.strip(): value.strip() for name, _, value in (text.rpartition("=") for text in texts)}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return text


def _numbers(text: str) -> Any:
    text = text.replace("−", "-")
    try:
        return (
            json.loads(text)
            if text.startswith("[[")
            else np.squeeze([float(part) for part in text.strip("[]() ").split(",")])
        )
    except (ValueError, RecursionError):
        raise OptigateError(f"{text[:40]!r} is not a number or a list of numbers") from None


def choices(arguments: Namespace) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Solver)}
    return given | {"options": {name: _number_or_text(v) for name, v in _pairs("--option", arguments.option).items()}}


def inputs_for(problem: Problem, arguments: Namespace, *, constants: bool = False) -> dict[str, Any]:
    """The parameters that --inputs and --set give."""
    inputs = read_inputs(Path(arguments.inputs), problem.inputs) if arguments.inputs else {}
    for name in inputs:
        with located(f"{Path(arguments.inputs).name}: {name}"):
            inputs[name] = case_rows(inputs[name], problem.inputs[name].shape)
    for name, text in _pairs("--set", arguments.set).items():
        with located(f"--set {name}"):
            if name in problem.inputs:
                inputs[name] = fitted(_numbers(text), problem.inputs[name].shape)[None]
            elif name in problem.constants and not constants:
                raise OptigateError("a constant is built into the core; make it a parameter, or build again")
            elif name not in problem.constants:
                raise unknown("parameter", name, [*problem.inputs, *problem.constants])
    if arguments.inputs and (absent := [name for name in problem.inputs if name not in inputs]):
        log.warning("%s has no %s; the problem's own values apply", Path(arguments.inputs).name, ", ".join(absent))
    return inputs


def problem_and_inputs(arguments: Namespace) -> tuple[Problem, dict[str, Any]]:
    """A parameter that has neither samples nor a range is designed for the values given here."""
    parts = (text.partition("=") for text in arguments.parameter)
    problem = load(
        arguments.problem,
        parameters={part: _number_or_text(v) if v else _DEFAULT_RANGE for part, _, v in parts},
    )
    inputs, constants, parameters = inputs_for(problem, arguments, constants=True), {}, {}
    for name, text in _pairs("--set", arguments.set).items():
        if name in problem.constants:
            with located(f"--set {name}"):
                shape = problem.constants[name].shape
                constants[name] = fitted(_numbers(text), shape, infinite=True).reshape(shape)
    known = {len(i.samples) for i in problem.inputs.values() if i.samples is not None} - {1}
    for name, rows in inputs.items():
        declared = problem.inputs[name]
        open_ended = not declared.ranged or (problem.time and len(rows) > 1)
        inside = ((declared.low <= rows) & (rows <= declared.high)).all()
        if declared.samples is None and open_ended and inside and (len(rows) == 1 or known <= {len(rows)}):
            parameters[name] = replace(problem.parameters[name], size=declared.shape or None, samples=rows)
    if constants or parameters:
        problem = problem.replace(constants=problem.constants | constants, parameters=problem.parameters | parameters)
    return problem, inputs


def sweep(flag: str, text: str | None, kind: type) -> list[Any] | None:
    """`a,b,c`, and for whole numbers also `first:last[:stride]`."""
    if text is None:
        return None
    values: list[Any] = []
    try:
        for part in text.split(","):
            first, *rest = part.split(":") if kind is int else [part]
            span = range(int(first), int(rest[0]) + 1, *map(int, rest[1:]))[:1000] if rest else None
            values += [kind(first.strip())] if span is None else span
    except (ValueError, TypeError):
        values = []
    if not values:
        raise OptigateError(
            f"{flag} {text}: expected " + ("a range such as 10:28, or a list" if kind is int else "a list of numbers")
        )
    return values
