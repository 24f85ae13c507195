"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from optigate import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _problem(parser: argparse.ArgumentParser, *, lists: bool = False, folder: str = "") -> None:
    """With `lists`, the flags that a study sweeps take several values."""
    parser.add_argument("problem", metavar="PROBLEM", help=f"a TOML, MPS, QPS or LP file, or an example's name{folder}")
    group = parser.add_argument_group("design (all optional" + ("; a comma-separated list sweeps)" if lists else ")"))
    whole, real = (str, str) if lists else (int, float)
    group.add_argument("--network", help="auto, or one by name")
    group.add_argument(
        "--formula",
        help="euler, two-step, three-step[:a], four-step[:a]" + ("" if lists else ", or coefficients c0,c1,..."),
    )
    group.add_argument("--step", type=real, help="the integrator's step")
    group.add_argument("--tolerance", type=float, help="the bound on max|x - x*| / max(1, max|x*|); default 1e-3")
    group.add_argument(
        *(["--words"] if lists else []),
        "--word",
        dest="word",
        type=whole,
        help="bits of multiplier operands" + ", as 10:28 or 12,16" * lists,
    )
    group.add_argument("--guard", type=whole, help="bits that states carry beyond the word")
    group.add_argument("--rounding", help="floor, zero, nearest (ties up) or even")
    group.add_argument("--overflow", help="saturate or wrap")
    group.add_argument("--multipliers", type=int, help="the most multiplier blocks to use")
    group.add_argument("--step-limit", type=int, help="the most steps in a solve")
    group.add_argument("--option", action="append", default=[], metavar="NAME=VALUE", help="a setting of the network")
    group.add_argument(
        "--parameter",
        action="append",
        default=[],
        metavar="PART[=RANGE|FILE]",
        help="make objective, rhs or bounds of an MPS, QPS or LP file an input; default range 0.1",
    )
    if not lists:
        group.add_argument("--formats", metavar="FILE", help="pinned formats, as a study writes them")


def _cases(parser: argparse.ArgumentParser, *, warm: bool = True) -> None:
    group = parser.add_argument_group("cases (the samples or default values otherwise)")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter or constant, as 0.5 or 1,2,3",
    )
    group.add_argument("--inputs", metavar="FILE", help="an .npz, .mat or CSV with one row per case")
    if warm:
        group.add_argument("--warm", action="store_true", help="start each case from the state that the last one left")


def _hardware(parser: argparse.ArgumentParser, board: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="DIR")
    parser.add_argument("--board", help=board)
    parser.add_argument("--bus", default="none", help="none, axi-lite or axi-stream")
    parser.add_argument(
        "--interleave", type=int, metavar="N", help="solve at least N cases at once, in a deep pipeline"
    )


def _simulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--simulator", default="verilator", help="verilator or icarus")
    parser.add_argument("--waves", action="store_true", help="keep a waveform in DIR")


def _routing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit",
        type=float,
        default=1800.0,
        metavar="SECONDS",
        help="for each synthesis tool; default 1800",
    )
    parser.add_argument("--seed", type=int, default=1, help="of the placer")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="optigate", description="Compile an optimisation problem into a verified fixed-point FPGA core."
    )
    parser.add_argument("--version", action="version", version=f"optigate {__version__}")
    commands: Any = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added: argparse.ArgumentParser = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False
        )
        added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    run = command("run", "solve, build, verify and report; with a board also make the bitstream")
    _problem(run)
    _hardware(run, "ulx3s-85f, ulx3s-45f, ulx3s-25f, ulx3s-12f or icebreaker")
    _cases(run)
    _simulation(run)
    _routing(run)

    solve = command("solve", "solve without making hardware, or on a board")
    _problem(solve, folder=", or a built DIR")
    _cases(solve)
    solve.add_argument(
        "--model", default="fixed", choices=("fixed", "float", "ode"), help="default fixed, the emulator"
    )
    solve.add_argument("--trajectory", metavar="FILE.csv", help="write every step of the first case")
    solve.add_argument("--port", help="the serial port of a board that holds DIR's bitstream")
    solve.add_argument("--timeout", type=float, default=2.0, metavar="SECONDS", help="for each answer of the board")

    build = command("build", "write the Verilog and what goes with it")
    _problem(build)
    _hardware(build, "the board whose multiplier budget applies")
    _cases(build, warm=False)

    verify = command("verify", "run cocotb on the Verilog in DIR")
    verify.add_argument("folder", metavar="DIR")
    _cases(verify)
    _simulation(verify)

    synth = command("synth", "make a bitstream from the Verilog in DIR")
    synth.add_argument("folder", metavar="DIR")
    synth.add_argument("--board", required=True, help="ulx3s-85f, ulx3s-45f, ulx3s-25f, ulx3s-12f or icebreaker")
    _routing(synth)

    study = command("study", "find how many bits the problem needs, and where")
    _problem(study, lists=True)
    _cases(study, warm=False)
    study.add_argument("-o", "--output", required=True, metavar="DIR")
    study.add_argument(
        "--draws", type=int, metavar="N", help="use N seeded draws from the parameters' ranges as the cases"
    )
    study.add_argument("--no-search", action="store_true", help="skip the search for per-node formats")
    study.add_argument("--scheduler", metavar="ADDRESS", help="run the points on a dask.distributed cluster")

    command("examples", "list the examples, or print one to start from").add_argument("name", nargs="?", metavar="NAME")
    return parser
