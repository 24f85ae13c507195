"""Writes a design's folder."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from optigate import __version__
from optigate.hdl.generate import check_options
from optigate.hdl.hardware import Hardware
from optigate.hdl.interface import top_name
from optigate.methods.candidate import Candidate
from optigate.methods.results import Inputs
from optigate.problem.model import pick
from optigate.problem.problem import Problem
from optigate.support.progress import log

from .assessment import Assessment, assess
from .build import Build
from .c_driver import c_header
from .datasheet import datasheet
from .design_file import NAME, Stored, design_text
from .folders import check_free, fill, publish, staging, write_files
from .ownership import BENCH, own_files
from .scripts import bench_script, fusesoc_core, vhdl_package

_VECTORS = "bench/vectors.json"
FAILED = "failed"  # The sub-folder for a design that fails where an earlier one lies.
_BENCH_CASES = 8  # Enough to start a user's own bench from, and quick to run.


def file_stem(problem: Problem) -> str:
    """The name of a core's files, known before it is compiled."""
    return top_name(problem.name, problem.inputs, problem.output_shapes)


def check_target(folder: Path, problem: Problem, more: Iterable[str] = ()) -> None:
    """Refuse now if a foreign file is in the way of a build of `problem`, or of the files named in `more`."""
    stem = file_stem(problem)
    names = [f"{stem}.v", f"{stem}.h", f"{stem}.vhd", f"{stem}.core", "README.md", NAME, _VECTORS, *more]
    check_free(folder, names if _has_bench(folder) else [*names, BENCH])


def write_build(design: Candidate, folder: Path, bus: str, interleave: int | None, inputs: Inputs = None) -> Build:
    """Write the Verilog and what goes with it into `folder`. `inputs` are cases that the core has to solve."""
    check_options(bus, interleave, design.problem.time is not None)
    check_target(folder, design.problem)
    interface = design.core.interface
    if interleave is None and not design.fits:
        design.warn(f"by the estimate, this core does not fit {design.request.board.name}")
    assessment = assess(design, inputs or None)
    log.info("writing the Verilog")
    verilog, hardware = design.generate(bus, interleave)
    stored = _stored(design, hardware, assessment)
    files = {
        f"{interface.top}.v": verilog,
        f"{interface.top}.h": c_header(hardware),
        f"{interface.top}.vhd": vhdl_package(hardware),
        f"{interface.top}.core": fusesoc_core(hardware),
        "README.md": datasheet(stored),
        NAME: design_text(stored),
        BENCH: bench_script(),
    }
    cases = pick(design.checker.cases(None), design.checker.span(0, _BENCH_CASES))
    with staging(folder) as staged:
        fill(staged, files)
        stored.core.vectors(cases, False).save(staged / _VECTORS)
        replace_folder(staged, folder)
    return Build(folder)


def replace_folder(staged: Path, folder: Path) -> None:
    """Publish a build. The bench script is the user's to extend, so it outlives the design and is written once."""
    script = (staged / BENCH).read_text(encoding="utf-8")
    (staged / BENCH).unlink()
    needs_bench = not _has_bench(folder)
    if needs_bench:
        check_free(folder, [BENCH])
    publish(staged, folder, new_design=True)
    if needs_bench:
        write_files(folder, {BENCH: script})


def place_for_failure(folder: Path) -> Path:
    """Where a design that has failed goes, so that it does not replace an earlier one."""
    if not (folder / NAME).exists():
        return folder
    log.warning("the earlier design stays in %s; this one is in its folder %r", folder, FAILED)
    return folder / FAILED


def _has_bench(folder: Path) -> bool:
    """Whether `folder` holds Optigate's bench script, or one that the user made from it."""
    script = folder / BENCH
    return script.is_file() and (b"optigate.tb" in script.read_bytes() or BENCH in own_files(folder))


def _size(design: Candidate, hardware: Hardware) -> dict[str, Any]:
    """The estimate is of a core that solves one case at a time, so an interleaved one has none."""
    if hardware.interface.interleave:
        return {}
    cost = design.cost
    return {"luts": cost.luts, "brams": cost.brams, "board": design.request.board.name, "fits": design.fits}


def _stored(design: Candidate, hardware: Hardware, assessment: Assessment) -> Stored:
    summary = {
        "optigate": __version__,
        "name": design.problem.name,
        "top": hardware.top,
        "network": design.network,
        **design.choices(),
        "passed_over": design.other_networks() | design.passed_over,
        "multipliers": hardware.multipliers,
        "cycles_per_step": hardware.cycles_per_step,
        **_size(design, hardware),
        "deadline": design.solver.deadline,
        **assessment.to_summary(),
        "nodes": design.node_table(),
    }
    core = replace(design.core, hardware=hardware)
    return Stored(summary=summary, tolerance=design.tolerance, problem=design.problem, core=core)
