"""What the loop's report shows of a controller: each output, input and disturbance in a plot of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from optigate.problem.declarations import checked_labels
from optigate.support.errors import OptigateError, located, unknown

from .draft import Signal, table
from .limits import Limits
from .model import Plan
from .rig import Rig
from .state_space import StateSpace
from .steady_state import Target

Plots = dict[str, dict[str, str]]


def signal_names(labels: Any, system: Any, plant: StateSpace) -> dict[str, list[str]]:
    """Of the inputs "u" and the outputs "y": from `labels`, else from a system of python-control, else by number."""
    sizes = {"u": plant.inputs, "y": plant.outputs}
    names = {kind: [f"{kind}[{index}]" for index in range(size)] for kind, size in sizes.items()}
    for kind, own in (("u", "input_labels"), ("y", "output_labels")):
        if len(getattr(system, own, ())) == sizes[kind]:
            names[kind] = list(getattr(system, own))
    for kind, given in table("labels", labels, '{"u": ["heater"], "y": ["temperature"]}').items():
        with located(f"labels.{kind}"):
            if kind not in sizes:
                raise unknown("kind of signal", kind, sizes)
            names[kind] = checked_labels([given] if isinstance(given, str) else given, sizes[kind]) or names[kind]
    if shared := set(names["u"]) & set(names["y"]):
        raise OptigateError(f"labels: {min(shared)!r} names both an input and an output")
    return names


def _limit_curves(limits: Limits | None, channel: int) -> dict[str, str]:
    curves = {}
    for name, side in (("min", limits.low), ("max", limits.high)) if limits else ():
        if side.text:
            curves[name] = f"({side.text} + {[0] * len(side.value)})[{channel}]"
        elif np.isfinite(side.value[channel]):
            curves[name] = repr(float(side.value[channel]))
    return curves


def _wanted_outputs(plan: Plan, target: Target) -> str | None:
    if target.signal is None:
        return None
    now = target.signal.at("0")
    if target.of_outputs:
        return now.text
    state = Signal(f"({now.times(target.state)})") if target.state else now
    return state.times(plan.draft.constant("Cy", plan.plant.C))


def plots_of(
    plan: Plan, rig: Rig, state: Signal, target: Target, limits: Mapping[str, Limits], names: Mapping[str, list[str]]
) -> Plots:
    """`state` is what the controller takes the state to be."""
    draft, plant = plan.draft, plan.plant
    outputs = {"output": rig.outputs(rig.state, "output_load"), "target": _wanted_outputs(plan, target)}
    if "estimate" in draft.parameters:
        terms = [state.times(draft.constant("Cm", plant.C)), *draft.product("Dm", plant.D, Signal("U[0]"))]
        outputs["estimate"] = " + ".join(terms + plan.shifts(np.eye(plant.outputs)))
    plots: Plots = {}
    for index, name in enumerate(names["y"]):
        plots[name] = {curve: f"({text})[{index}]" for curve, text in outputs.items() if text}
        plots[name] |= _limit_curves(limits.get("y"), index)
    for index, name in enumerate(names["u"]):
        plots[name] = {"input": f"U[0, {index}]"} | _limit_curves(limits.get("u"), index)
    disturbances = {d.name: d.signal.at("0").text for d in plan.disturbances}
    curves = {"estimate": disturbances.get("Bd"), "measured": disturbances.get("E")}
    curves |= {load: load for load in ("load", "output_load") if load in rig.next}
    if any(curves.values()):
        plots.setdefault("disturbances", {name: text for name, text in curves.items() if text})
    return plots
