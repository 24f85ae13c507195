"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import NoReturn

from optigate import __version__

_PROBLEM = "a TOML, MPS, QPS or LP file, or an example's name"
_BOARDS = "ulx3s-85f, ulx3s-45f, ulx3s-25f, ulx3s-12f, icebreaker, tang-primer-20k, arty-a7-100, or FILE.toml"
_NETWORKS = "auto, active-set, splitting, projection, primal-dual, another of docs/networks.md, or a network file"
_CASES = "cases (the samples or default values otherwise)"
_FORMULAS = "euler, two-step, three-step[:a], four-step[:a]"


class _Parser(ArgumentParser):
    """Gives a mistake one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _add_design(parser: ArgumentParser, *, swept: bool = False, problem: str = _PROBLEM) -> None:
    """The problem and the choices for it. With `swept`, the flags that a study sweeps stay text, for lists."""
    parser.add_argument("problem", metavar="PROBLEM", help=problem)
    title = "design (all optional; a comma-separated list sweeps)" if swept else "design (all optional)"
    group = parser.add_argument_group(title)
    whole = str if swept else int
    real = str if swept else float
    group.add_argument("--network", help=_NETWORKS)
    group.add_argument("--formula", help=_FORMULAS if swept else f"{_FORMULAS}, or coefficients c0,c1,...")
    group.add_argument("--step", type=real, help="the integrator's step")
    group.add_argument("--tolerance", type=float, help="the bound on max|x - x*| / max(scale, max|x*|); default 1e-3")
    if swept:
        group.add_argument("--words", "--word", dest="word", help="bits of multiplier operands, as 10:28 or 12,16")
    else:
        group.add_argument("--word", type=int, help="bits of multiplier operands")
    group.add_argument("--guard", type=whole, help="bits that states carry beyond the word")
    group.add_argument("--rounding", help="floor, zero, nearest (ties up) or even")
    group.add_argument("--overflow", help="saturate or wrap")
    group.add_argument("--multipliers", type=int, help="the most multiplier blocks to use")
    group.add_argument("--step-limit", type=int, help="the most steps in a solve")
    group.add_argument("--deadline", metavar="CYCLES|TIME", help="the core is done by then, as 2000 or 20us")
    group.add_argument("--option", action="append", default=[], metavar="NAME=VALUE", help="a setting of the network")
    group.add_argument(
        "--parameter",
        action="append",
        default=[],
        metavar="PART[=RANGE|FILE]",
        help="make objective, rhs or bounds of an MPS, QPS or LP file an input; default range 0.1",
    )
    if not swept:
        group.add_argument("--formats", metavar="FILE", help="pinned formats, as a study writes them")


def _add_cases(parser: ArgumentParser, *, warm: bool = True, title: str = _CASES) -> None:
    group = parser.add_argument_group(title)
    group.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter or constant, as 0.5 or 1,2,3"
    )
    group.add_argument("--inputs", metavar="FILE", help="a table, .npz or .mat with one row per case")
    if warm:
        group.add_argument("--warm", action="store_true", help="start each case from the state that the last one left")


def _add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="rename a foreign file that is in the way, and go on")


def _add_output(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="DIR")
    _add_force(parser)


def _add_hardware(parser: ArgumentParser, board: str) -> None:
    parser.add_argument("--board", help=board)
    parser.add_argument("--bus", default="none", help="none, axi-lite, axi-stream, wishbone or spi")
    parser.add_argument(
        "--interleave", type=int, metavar="N", help="solve at least N cases at once, in a deep pipeline"
    )


def _add_simulator(parser: ArgumentParser) -> None:
    parser.add_argument("--simulator", default="verilator", help="verilator or icarus")
    parser.add_argument("--waves", action="store_true", help="keep a waveform in DIR")


def _add_routing(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit", type=float, default=1800.0, metavar="SECONDS", help="for each synthesis tool; default 1800"
    )
    parser.add_argument("--seed", type=int, default=1, help="of the placer")


def _run(parser: ArgumentParser) -> None:
    _add_design(parser)
    _add_output(parser)
    _add_hardware(parser, _BOARDS)
    _add_cases(parser)
    _add_simulator(parser)
    _add_routing(parser)


def _solve(parser: ArgumentParser) -> None:
    _add_design(parser, problem=f"{_PROBLEM}, or a built DIR")
    _add_cases(parser)
    parser.add_argument(
        "--model", default="fixed", choices=("fixed", "float", "ode"), help="default fixed, the emulator"
    )
    parser.add_argument("--trajectory", metavar="FILE.csv", help="write every step of the first case")
    parser.add_argument("--errors", metavar="FILE.csv", help="write the residual and the error at each of those steps")
    _add_force(parser)
    parser.add_argument("--port", help="the serial port of a board that holds DIR's bitstream")
    parser.add_argument("--timeout", type=float, default=2.0, metavar="SECONDS", help="for each answer of the board")


def _build(parser: ArgumentParser) -> None:
    _add_design(parser)
    _add_output(parser)
    _add_hardware(parser, "the board whose multiplier budget applies")
    _add_cases(parser, warm=False)


def _verify(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    _add_cases(parser)
    _add_simulator(parser)
    _add_force(parser)


def _check(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("--draws", type=int, metavar="N", help="how many cases to draw")
    parser.add_argument("--seed", type=int, metavar="N", help="of the draws")
    parser.add_argument("--certify", action="store_true", help="also find the most steps that any input needs")
    parser.add_argument("--time-limit", type=float, default=120.0, metavar="SECONDS", help="for --certify; default 120")
    _add_force(parser)


def _simulate(parser: ArgumentParser) -> None:
    _add_design(parser, problem="a problem with a [loop], or a DIR built from one")
    _add_output(parser)
    parser.add_argument(
        "--model", default="fixed", choices=("fixed", "float", "rtl"), help="default fixed, the emulator"
    )
    parser.add_argument("--samples", type=int, metavar="N", help="the loop's length; by default the problem's")
    parser.add_argument("--board", help="the board whose multiplier budget applies")
    parser.add_argument("--simulator", default="verilator", help="verilator or icarus, for --model rtl")
    _add_cases(parser, title="the start (the parameters' values otherwise)")


def _synth(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("--board", required=True, help=_BOARDS)
    _add_routing(parser)
    _add_force(parser)


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")
    _add_force(parser)


def _study(parser: ArgumentParser) -> None:
    _add_design(parser, swept=True)
    _add_cases(parser, warm=False)
    _add_output(parser)
    parser.add_argument(
        "--draws", type=int, metavar="N", help="use N seeded draws from the parameters' ranges as the cases"
    )
    parser.add_argument("--gaps", metavar="SECONDS", help="sampling gaps of a [time] problem, as 0.1,0.01,0.001")
    parser.add_argument("--board", help="the board whose multipliers and logic the costs are for")
    parser.add_argument("--no-search", action="store_true", help="skip the search for per-node formats")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the points on a dask.distributed cluster")


def _examples(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME")


# Each command's name, which is also that of its module; its purpose; and what adds its arguments.
_COMMANDS = (
    ("run", "solve, build, verify and report; with a board also make the bitstream", _run),
    ("solve", "solve without making hardware, or on a board", _solve),
    ("build", "write the Verilog and what goes with it", _build),
    ("verify", "run cocotb on the Verilog in DIR", _verify),
    ("check", "try the core in DIR on fresh inputs, against an independent solver", _check),
    ("simulate", "run the plant in closed loop with the solver", _simulate),
    ("model", "make the Verilog in DIR a shared library, for firmware to run against", _model),
    ("synth", "make a bitstream from the Verilog in DIR", _synth),
    ("study", "find how many bits the problem needs, and where", _study),
    ("examples", "list the examples, or print one to start from", _examples),
)


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog="optigate", description="Compile an optimisation problem into a verified fixed-point FPGA core."
    )
    parser.add_argument("--version", action="version", version=f"optigate {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_arguments in _COMMANDS:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        add_arguments(command)
    return parser
