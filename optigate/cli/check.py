"""`optigate check`: a built core on fresh draws, with the cases that fail and a report."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from optigate.product.check.draws import check
from optigate.product.check.findings import Check
from optigate.product.output.build import Build
from optigate.product.output.case_files import SLOWEST, save_cases
from optigate.product.output.folders import check_free, fill, publish, staging
from optigate.product.output.ownership import own_files
from optigate.product.report.check_report import certificate_text, check_page, rate_text

from .reply import Reply

REPORT = "check/report.html"
FAILED = "check/failed.npz"
FAILED_WARM = "check/failed-warm.npz"


def execute(arguments: Namespace) -> Reply:
    built = Build(arguments.folder)
    check_free(built.folder, [REPORT, FAILED, FAILED_WARM, SLOWEST])
    found = check(
        built.folder,
        draws=arguments.draws,
        seed=arguments.seed or 0,
        certify=arguments.certify,
        time_limit=arguments.time_limit,
    )
    _write(built, found)
    files = {
        "failed": str(built.folder / FAILED) if found.failed else None,
        "failed_warm": str(built.folder / FAILED_WARM) if found.failed_warm else None,
        "report": str(built.folder / REPORT),
    }
    return Reply(found.to_json() | files, _text(found, built.folder), success=not found.wrong)


def _write(built: Build, found: Check) -> None:
    """Publish the files. Cases that only an earlier check found are removed, unless the user has changed them."""
    cases = {FAILED: found.failed, FAILED_WARM: found.failed_warm, SLOWEST: found.slowest}
    with staging(built.folder) as staged:
        fill(staged, {REPORT: check_page(found, built.warnings)})
        for name, rows in cases.items():
            if rows:
                save_cases(staged / name, rows, built.problem.inputs)
        publish(staged, built.folder, of_design=True)
    for name, written in own_files(built.folder).items():
        if name in cases and not cases[name] and written.is_unchanged(built.folder / name):
            (built.folder / name).unlink()


def _text(found: Check, folder: Path) -> str:
    counts = f"{found.wrong:,} wrong and {found.unsolved:,} unsolved of {found.draws:,} draw{'s' * (found.draws > 1)}"
    if found.hunted:
        counts += f" and {len(found.hunted.cycles):,} hunted cases"
    lines = [f"check {'FAILED' if found.wrong else 'passed'}: {counts}"]
    for start, solves in (found.starts | ({"hunted": found.hunted} if found.hunted else {})).items():
        figures = (
            "{wrong:,} wrong, {unsolved:,} unsolved, worst error {worst_error:.2g}, {worst_cycles:,} cycles at worst"
        )
        lines.append(f"{start}: {figures.format(**solves.to_json())}")
    if found.infeasible:
        lines.append(f"{found.infeasible:,} draws have no optimum")
    if found.unchecked:
        lines.append(f"{found.unchecked:,} draws have no reliable reference, and are not checked")
    if found.draws > 1:
        lines.append(rate_text(found))
    if found.certificate:
        lines.append(certificate_text(found.certificate, found.worst_steps))
    if found.failed:
        lines.append(f"the cases that fail: --inputs {folder / FAILED}")
    if found.failed_warm:
        lines.append(f"those that fail from the case before them: --warm --inputs {folder / FAILED_WARM}")
    lines.append(f"report: {folder / REPORT}")
    return "\n".join(lines)
