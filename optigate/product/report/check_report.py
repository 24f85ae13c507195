"""The report of a check, and the histogram of latency."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from optigate.figures.page import Page
from optigate.methods.core import Certificate
from optigate.product.check.findings import CONFIDENCE, Check
from optigate.support.arrays import Floats, Ints

_MOST_BINS = 60
_WIDE_SPREAD = 30  # Where the slowest solve takes this many times the quickest, the bins grow geometrically.
_ERROR_DECADES = 3  # Below the tolerance. Smaller errors share the first bin.
_PERCENTILES = (50, 90, 99, 99.9)


def _cycle_bins(cycles: Ints) -> Floats:
    """Edges between whole cycles. Each bin holds equally many of the counts that a solve can take."""
    least = int(cycles.min())
    most = int(cycles.max())
    if most > _WIDE_SPREAD * least:
        return np.asarray(np.geomspace(least - 0.5, most + 0.5, _MOST_BINS), dtype=np.float64)
    stride = int(np.gcd.reduce(cycles - least)) or 1
    width = stride * ((most - least) // (stride * _MOST_BINS) + 1)
    return np.asarray(least - stride / 2 + width * np.arange((most - least) // width + 2), dtype=np.float64)


def add_latency(page: Page, cycles: Mapping[str, Ints]) -> None:
    """Plot how many solves take how long. `cycles` has those of each kind of start."""
    every = np.concatenate(list(cycles.values()))
    draws = len(every) // len(cycles)
    with page.plot(f"The latency of {draws:,} draws, from start to done.", "cycles", "draws") as axes:
        for start, taken in cycles.items():
            axes.hist(taken, _cycle_bins(every), alpha=0.6, log=True, label=f"{start} start")
        if every.max() > _WIDE_SPREAD * every.min():
            axes.set_xscale("log")


def _add_errors(page: Page, check: Check) -> None:
    least = check.tolerance / 10**_ERROR_DECADES
    bins = np.geomspace(least, 1.01 * max(check.tolerance, check.worst_error), _MOST_BINS)
    with page.plot("The errors of the answers that the core called converged.", "error", "draws") as axes:
        for start, solves in check.starts.items():
            errors = solves.verdicts.errors[solves.verdicts.feasible & ~solves.verdicts.unsolved]
            axes.hist(np.maximum(errors, least), bins, alpha=0.6, log=True, label=f"{start} start")
        axes.axvline(check.tolerance, color="black", linewidth=1, label="tolerance")
        axes.set_xscale("log")


def rate_text(check: Check) -> str:
    """What the draws rule out."""
    return (
        f"with {CONFIDENCE:.0%} confidence, on inputs like these the share of wrong answers is under "
        f"{check.wrong_rate_bound:.2g}, and that of wrong or unsolved ones under {check.failure_rate_bound:.2g}"
    )


def certificate_text(certificate: Certificate, worst_steps: int | None) -> str:
    """What is proved, and what is only seen."""
    seen = f"in fixed point, the most steps found are {worst_steps}" if worst_steps else ""
    if certificate.steps is None:
        return "; ".join(filter(None, [f"not certified: {certificate.reason}", seen]))
    proved = (
        f"certified: in exact arithmetic, no input within the ranges takes more than {certificate.steps} steps "
        f"({certificate.regions:,} regions)"
    )
    return "; ".join(filter(None, [proved, seen]))


def check_page(check: Check, warnings: list[str]) -> str:
    """The page of a check. `warnings` are those of the build."""
    page = Page(f"Check of {check.name}")
    if check.wrong:
        page.warning(f"The core says converged of {check.wrong:,} cases where its answer is wrong.")
    for text in warnings:
        page.warning(text)
    page.table(
        (),
        [
            ("Draws", f"{check.draws:,}, with the seed {check.seed}"),
            ("Wrong", f"{check.wrong:,}"),
            ("Unsolved", f"{check.unsolved:,}"),
            ("Without an optimum", f"{check.infeasible:,}"),
            ("Without a reliable reference", f"{check.unchecked:,}"),
            ("Worst error", f"{check.worst_error:.2g}, against a tolerance of {check.tolerance:g}"),
            ("Worst cycles", f"{check.worst_cycles:,}"),
        ],
    )
    if check.draws > 1:
        page.paragraph(f"So, {rate_text(check)}.")
    if check.hunted:
        page.paragraph(f"The wrong answers and the worst figures include {len(check.hunted.cycles):,} hunted cases.")
    if check.certificate:
        page.paragraph(f"The core is {certificate_text(check.certificate, check.worst_steps)}.")
    page.heading("Latency and error")
    add_latency(page, {start: solves.cycles for start, solves in check.starts.items()})
    _add_errors(page, check)
    rows = [
        (
            start,
            int(solves.verdicts.wrong.sum()),
            int(solves.verdicts.unsolved.sum()),
            *np.percentile(solves.cycles, _PERCENTILES, method="higher").tolist(),
            int(solves.cycles.max()),
        )
        for start, solves in check.starts.items()
    ]
    page.table(("Start", "Wrong", "Unsolved", *(f"Cycles, {share}%" for share in _PERCENTILES), "Worst"), rows)
    return page.html()
