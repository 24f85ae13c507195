"""The integer program of a step without a loop, between ports whose formats are given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optigate.fixedpoint.flows.analysis.prepare import prepare
from optigate.fixedpoint.flows.analysis.sizing import Analysis, Precision
from optigate.fixedpoint.flows.analysis.usage import bare
from optigate.fixedpoint.format import Format
from optigate.graph.intervals import Interval
from optigate.graph.nodes import Evaluator, Node
from optigate.problem.model import Cases
from optigate.reference.flows.simulate.step import Step

from .lowering import LoweredStep, lower


def lower_feed_forward(
    step: Step,
    cases: Cases,
    precision: Precision,
    input_formats: Mapping[str, Format] | None = None,
    answer_format: Format | None = None,
    declared: Mapping[str, Interval] | None = None,
) -> LoweredStep:
    """Lower a step that has no registers and no residuals. Its nodes are sized on `cases` and the `declared` ranges.

    An input or an answer without a given format gets one as any node does. Run the program with a step limit of 0.
    """
    step = prepare(step)
    nodes = list(step.phases)
    values = Evaluator(*nodes)({source: cases[source.name] for source in step.inputs})
    observed: dict[Node, Interval] = {
        node: (np.min(rows, axis=0), np.max(rows, axis=0)) for node, rows in zip(nodes, values, strict=True)
    }
    ranges = {source: declared[source.name] for source in step.inputs if declared and source.name in declared}
    analysis = Analysis(step, ranges, observed)
    pins = {**precision.pins, **(input_formats or {})}
    answer = bare(analysis.step.answer)
    if answer_format and answer.operands and answer in analysis.names:  # It is then rounded only once.
        pins[analysis.names[answer]] = answer_format
    return lower(analysis, replace(precision, pins=pins), 0.0, answer_format)
