"""Results as text for a terminal, and tables as CSV."""

from __future__ import annotations

import csv
import io
import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np

from optigate.flow.output.build import Bitstream, Build, Verification
from optigate.flow.results import Result

_ROWS, _ENTRIES = 40, 24


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def results_text(results: Sequence[Result]) -> str:
    if len(results) == 1:
        r = results[0]
        cycles = f" and {r.cycles} cycles" if r.cycles else ""
        lines = [f"{r.status} after {r.steps} steps{cycles}" + (f" ({r.note})" if r.note else "")]
        if np.isfinite(r.x).all():
            lines.append(f"objective {r.objective:.6g}, violation {r.violation:.2g}, error {r.error:.2g}")
            for name, value in list(r.variables.items())[:_ENTRIES]:
                shown = np.array2string(
                    np.asarray(value),
                    formatter={"float_kind": "{:.5g}".format},
                    threshold=_ENTRIES,
                    max_line_width=100,
                )
                lines.append(f"{_printable(name)} = {shown}")
            lines += [f"... and {len(r.variables) - _ENTRIES} more; --json has all"] * (len(r.variables) > _ENTRIES)
        return "\n".join(
            lines
            + [
                f"{key.replace('_', ' ')}: {value if isinstance(value, int) else format(value, '.4g')}"
                for key, value in r.details.items()
            ]
        )
    good = sum(r.status == "converged" for r in results)
    worst = f"worst: {max(r.steps for r in results)} steps, error {max(r.error for r in results):.2g}"
    worst += f", {max(r.cycles or 0 for r in results)} cycles" if results[0].cycles else ""
    lines = [f"{good} of {len(results)} cases converged{' to local optima' if results[0].local else ''}; {worst}"]
    lines += [
        f"case {i}: {r.status} after {r.steps} steps ({r.note})"
        for i, r in enumerate(results)
        if r.status != "converged"
    ][:_ROWS]
    return "\n".join(lines + ["--json gives each case's variables"] * (not results[0].cycles))


def build_text(build: Build) -> str:
    size = f"{build.word}-bit word, {build.multipliers} multipliers"
    return f"{build.verilog}: {build.network}, {size}, {build.cycles_per_step} cycles a step"


def verification_text(checked: Verification) -> str:
    lines = [
        f"verification {'passed' if checked.passed else 'FAILED'}: {checked.mismatches} mismatches with the emulator"
    ]
    lines += [*map(_printable, checked.differences[:3]), results_text(checked.results)]
    return "\n".join(lines + [f"waveform: {checked.waves}"] * bool(checked.waves))


def bitstream_text(routed: Bitstream) -> str:
    return (
        f"{routed.bitstream}: routed at {routed.fmax_mhz:g} MHz, clocked at {routed.clock_mhz:g} MHz"
        f"{'' if routed.meets_timing else ', which FAILS timing'}; "
        f"{routed.luts} LUTs, {routed.dsps} DSPs, {routed.brams} block RAMs\n"
        f"load it with: {shlex.join(routed.load_command)}"
    )


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()
