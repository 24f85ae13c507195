"""Results as text for a terminal."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from optigate.methods.results import Result

if TYPE_CHECKING:
    from optigate.product.output.build import Bitstream, Build, Verification

# What fits on a screen; --json has the rest.
_FAILED_CASES = 40
_VARIABLES = 24
_ENTRIES = 24
_DIFFERENCES = 3


def printable(text: str) -> str:
    """A user's text without the control characters that would steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def results_text(results: Sequence[Result]) -> str:
    """One case in full, or a summary of several with a line for each that failed."""
    lines = _case_lines(results[0]) if len(results) == 1 else _summary_lines(results)
    return "\n".join(lines)


def _case_lines(result: Result) -> list[str]:
    headline = f"{result.status} after {result.steps} steps"
    if result.cycles:
        headline += f" and {result.cycles} cycles"
    if result.note:
        headline += f" ({result.note})"
    lines = [headline]
    if np.isfinite(result.x).all():
        lines.append(f"objective {result.objective:.6g}, violation {result.violation:.2g}, error {result.error:.2g}")
        lines += _variable_lines(result)
    for key, value in result.details.items():
        shown = value if isinstance(value, int) else format(value, ".4g")
        lines.append(f"{key.replace('_', ' ')}: {shown}")
    return lines


def _variable_lines(result: Result) -> list[str]:
    lines = []
    for name, value in list(result.variables.items())[:_VARIABLES]:
        shown = np.array2string(
            np.asarray(value), formatter={"float_kind": "{:.5g}".format}, threshold=_ENTRIES, max_line_width=100
        )
        lines.append(f"{printable(name)} = {shown}")
    if len(result.variables) > _VARIABLES:
        lines.append(f"... and {len(result.variables) - _VARIABLES} more; --json has all")
    return lines


def _summary_lines(results: Sequence[Result]) -> list[str]:
    failures = [
        f"case {index}: {result.status} after {result.steps} steps ({result.note})"
        for index, result in enumerate(results)
        if result.status != "converged"
    ]
    headline = f"{len(results) - len(failures)} of {len(results)} cases converged"
    if results[0].local:
        headline += " to local optima"
    headline += f"; worst: {max(r.steps for r in results)} steps, error {max(r.error for r in results):.2g}"
    if results[0].cycles:
        headline += f", {max(r.cycles or 0 for r in results)} cycles"
        return [headline, *failures[:_FAILED_CASES]]
    return [headline, *failures[:_FAILED_CASES], "--json gives each case's variables"]


def build_text(build: Build) -> str:
    lines = [f"{build.verilog}: {build.network}, {build.word}-bit word, {build.multipliers} multipliers"]
    if build.luts is not None:
        lines[0] += f", about {build.luts:,} LUTs and {build.brams} block RAMs"
        lines[0] += ", which fit the board" if build.fits else ", which do NOT fit the board"
    lines.append(f"cycles: {build.worst_cycles:,} at the worst known, and never more than {build.cycle_bound:,}")
    if build.failure:
        lines.append(f"build FAILED: {printable(build.failure)}")
    return "\n".join(lines)


def _drawn_text(results: Sequence[Result]) -> str:
    solved = sum(result.status == "converged" for result in results)
    text = f"drawn cases, with the slowest known: {solved} of {len(results)} converged"
    if wrong := [result.error for result in results if result.wrong]:
        text += f", and the core says converged of {len(wrong)} more that are WRONG by up to {max(wrong):.2g}"
    return f"{text}; worst: {max(result.cycles or 0 for result in results)} cycles"


def verification_text(checked: Verification) -> str:
    verdict = "passed" if checked.passed else "FAILED"
    lines = [f"verification {verdict}: {checked.mismatches} mismatches with the emulator"]
    lines += map(printable, checked.differences[:_DIFFERENCES])
    lines.append(results_text(checked.results))
    if checked.drawn:
        lines.append(_drawn_text(checked.drawn))
    if checked.waves:
        lines.append(f"waveform: {checked.waves}")
    return "\n".join(lines)


def bitstream_text(routed: Bitstream) -> str:
    clock = f"routed at {routed.fmax_mhz:g} MHz, clocked at {routed.clock_mhz:g} MHz"
    if not routed.meets_timing:
        clock += ", which FAILS timing"
    resources = f"{routed.luts} LUTs, {routed.dsps} DSPs, {routed.brams} block RAMs"
    flash = "replaces what the flash holds" if routed.writes_flash else "leaves the flash alone"
    pins = ", ".join(f"{name} {pin}" for name, pin in routed.pins.items())
    lines = [
        f"{routed.bitstream}: {clock}; {resources}",
        f"load it with: {shlex.join(routed.load_command)}",
        f"that {flash}; then solve through {f'SPI, on the pins {pins}' if pins else routed.serial_port}",
    ]
    return "\n".join(filter(None, [*lines, routed.missed_deadline]))
