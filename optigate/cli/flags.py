"""From the command line's flags to a problem, its choices and its cases."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from optigate.problem.declarations import Parameter, Solver, case_rows, fitted
from optigate.problem.problem import Problem
from optigate.readers.data import read_inputs
from optigate.readers.loading import load
from optigate.support.errors import OptigateError, located, unknown
from optigate.support.progress import log

_DEFAULT_RANGE = 0.1  # The share by which a part named in --parameter varies, unless the flag says.
_LONGEST_SPAN = 1000  # More values than any swept flag allows, so that 1:99999999 is refused without being listed.


def choices(arguments: Namespace) -> dict[str, Any]:
    """The fields of `Solver`, with None for each flag that is not given."""
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Solver)}
    given["options"] = {name: _number_or_text(text) for name, text in _pairs("--option", arguments.option).items()}
    return given


def inputs_for(problem: Problem, arguments: Namespace, *, constants: bool = False) -> dict[str, Any]:
    """The parameters that --inputs and --set give, one row per case. With `constants`, --set may name those too."""
    inputs = read_inputs(Path(arguments.inputs), problem.inputs) if arguments.inputs else {}
    for name in inputs:
        with located(f"{Path(arguments.inputs).name}: {name}"):
            inputs[name] = case_rows(inputs[name], problem.inputs[name].shape, unlimited=name in problem.limits)
    for name, text in _pairs("--set", arguments.set).items():
        with located(f"--set {name}"):
            if name in problem.inputs:
                shape = problem.inputs[name].shape
                inputs[name] = case_rows(
                    fitted(_numbers(text), shape, infinite=name in problem.limits)[None], shape, unlimited=True
                )
            elif name not in problem.constants:
                raise unknown("parameter", name, [*problem.inputs, *problem.constants])
            elif not constants:
                raise OptigateError("a constant is built into the core; make it a parameter, or build again")
    absent = [name for name in problem.inputs if name not in inputs]
    if arguments.inputs and absent:
        log.warning("%s has no %s; the problem's own values apply", Path(arguments.inputs).name, ", ".join(absent))
    return inputs


def problem_and_inputs(arguments: Namespace) -> tuple[Problem, dict[str, Any]]:
    """The problem with the constants of --set, and the inputs to solve it for."""
    problem = load(arguments.problem, parameters=_varying_parts(arguments.parameter))
    inputs = inputs_for(problem, arguments, constants=True)
    constants = _set_constants(problem, arguments.set)
    parameters = _sampled_by_inputs(problem, inputs)
    if constants or parameters:
        problem = problem.replace(constants=problem.constants | constants, parameters=problem.parameters | parameters)
    return problem, inputs


def sweep(flag: str, text: str | None, kind: type) -> list[Any] | None:
    """The values of a swept flag: `a,b,c`, and for whole numbers also `first:last[:stride]`."""
    if text is None:
        return None
    values: list[Any] = []
    try:
        for part in text.split(","):
            if kind is int and ":" in part:
                first, last, *stride = map(int, part.split(":"))
                values += range(first, last + 1, *stride)[:_LONGEST_SPAN]
            else:
                values.append(kind(part.strip()))
    except (ValueError, TypeError):
        values = []
    if not values:
        expected = "a range such as 10:28, or a list" if kind is int else "a list of numbers"
        raise OptigateError(f"{flag} {text}: expected {expected}")
    return values


def _varying_parts(texts: list[str]) -> dict[str, float | str]:
    """For each --parameter, its relative range or its file of samples."""
    parts: dict[str, float | str] = {}
    for text in texts:
        part, _, value = text.partition("=")
        parts[part] = _number_or_text(value) if value else _DEFAULT_RANGE
    return parts


def _set_constants(problem: Problem, texts: list[str]) -> dict[str, Any]:
    constants = {}
    for name, text in _pairs("--set", texts).items():
        if name in problem.constants:
            shape = problem.constants[name].shape
            with located(f"--set {name}"):
                constants[name] = fitted(_numbers(text), shape, infinite=True).reshape(shape)
    return constants


def _sampled_by_inputs(problem: Problem, inputs: dict[str, Any]) -> dict[str, Parameter]:
    """The parameters that have neither samples nor a range, with the inputs as their samples."""
    sample_counts = {len(other.samples) for other in problem.inputs.values() if other.samples is not None} - {1}
    parameters = {}
    for name, rows in inputs.items():
        declared = problem.inputs[name]
        is_signal = problem.time is not None and len(rows) > 1
        undescribed = declared.samples is None and (is_signal or not declared.ranged)
        inside = ((declared.low <= rows) & (rows <= declared.high)).all()
        goes_with_other_samples = len(rows) == 1 or sample_counts <= {len(rows)}
        if undescribed and inside and goes_with_other_samples:
            parameters[name] = replace(problem.parameters[name], size=declared.shape or None, samples=rows)
    return parameters


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, equals, value = text.rpartition("=")
        if not equals:
            raise OptigateError(f"{flag} {text}: expected NAME=VALUE")
        pairs[name.strip()] = value.strip()
    return pairs


def _number_or_text(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def _numbers(text: str) -> Any:
    """A number, a list such as 1,2,3, or a matrix such as [[1,2],[3,4]]."""
    text = text.replace("−", "-")
    try:
        if text.startswith("[["):
            return json.loads(text)
        return np.squeeze([float(part) for part in text.strip("[]() ").split(",")])
    except (ValueError, RecursionError):
        raise OptigateError(f"{text[:40]!r} is not a number or a list of numbers") from None
