"""The figures of docs/papers.md and of the README. Each function draws one, and is named after its file."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from scipy.stats import norm

import optigate
import paper_tables
import reconciliation
from optigate import Formula
from optigate.figures.page import PLOT_STYLE
from optigate.figures.phase_portrait import draw_portrait
from optigate.methods.flows.energy_plots import draw_energy, energy_curves
from optigate.methods.flows.formula_plots import draw_residuals, draw_roots, draw_stable_range
from optigate.problem.model import pick
from paper_tables import CHEN_FANG_PROBLEMS, compiled

FOLDER = Path(__file__).parents[1] / "docs/figures"
_LINE_POINTS = 200
_DOTS = 20
_STRAIGHT = 1e-6  # Radians that a contour turns at a point,
_CORNER = 0.15  # and that make a corner.
_THINNING = 5


def _compact(svg: str) -> str:
    """The same picture in fewer bytes: coordinates to a tenth of a point, each style once, and no indentation."""
    svg = re.sub(r' transform="rotate\(-0 [^"]*"', "", svg)
    svg = re.sub(r'\b(d|x|y)="[^"]*"', lambda found: re.sub(r"(\.\d)\d+", r"\1", found[0]), svg)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r"font-family: [^;\"]*", "font-family: sans-serif", svg)
    rules = ""
    for number, style in enumerate(dict.fromkeys(re.findall(r'style="([^"]*)"', svg))):
        svg = svg.replace(f'style="{style}"', f'class="s{number}"')
        rules += f".s{number}{{{style}}}"
    svg = svg.replace("</style>", rules + "</style>")
    return re.sub(r">\s+<", "><", re.sub(r"\s+", " ", svg)) + "\n"


@contextmanager
def _panels(name: str, number: int, height: float = 2.7) -> Iterator[list]:
    """Axes side by side, which are saved as `name`.svg."""
    with matplotlib.rc_context(PLOT_STYLE | {"axes.titlesize": 9, "path.simplify_threshold": 0.3}):
        figure = Figure(figsize=(min(4 * number, 9.6), height), layout="constrained")
        yield list(figure.subplots(1, number))
        file = io.StringIO()
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    (FOLDER / f"{name}.svg").write_text(_compact(file.getvalue()), encoding="utf-8")


def _draw_paths(axes, t: np.ndarray, exact: np.ndarray, fixed: np.ndarray) -> None:
    """Float64 as lines, and fixed point as dots."""
    for x, style, most in ((exact, "-", _LINE_POINTS), (fixed, ".", _DOTS)):
        shown = np.unique(np.linspace(0, len(x) - 1, most).astype(int))
        axes.set_prop_cycle(None)
        axes.plot(t[shown], x[shown], style, linewidth=1, markersize=4)
    axes.set(xlabel="t", ylabel="x")


def _draw_core(axes, name: str, **choices) -> None:
    core = compiled(name, **choices)
    paths = [core.trajectory(model=model) for model in ("float", "fixed")]
    _draw_paths(axes, max((t for t, _ in paths), key=len), *(x for _, x in paths))
    axes.set_title(f"{name}, {core.network}")


def _draw_network(axes, name: str, network: str, time: float, **settings) -> None:
    """The variables of a network as its paper has it, up to `time`."""
    steps = round(time / settings["step"])
    size = len(paper_tables.optimum(name))
    paths = (paper_tables.states(name, network, steps, fixed, **settings)[:, :size] for fixed in (False, True))
    _draw_paths(axes, settings["step"] * np.arange(steps + 1), *paths)


def _first_case(core) -> tuple[dict, int]:
    """With the steps that the core takes for it."""
    case = pick(core.checker.cases(None), 0)
    return case, int(core.run(case, "fixed").steps[0])


def _coarse(line: Outline) -> Outline:
    """A contour with its ends and corners, and a few of the points where it bends gently."""
    if line.codes is None:
        return line
    ends = line.codes != Outline.LINETO
    heading = np.diff(line.vertices @ [1, 1j], append=0)
    turn = np.abs(np.angle(heading * np.roll(heading, 1).conj()))
    sampled = (turn > _STRAIGHT) & (np.arange(len(ends)) % _THINNING == 0)
    kept = ends | np.roll(ends, -1) | (turn > _CORNER) | sampled
    return Outline(line.vertices[kept], line.codes[kept])


def _draw_portrait(axes, title: str, core) -> None:
    case, steps = _first_case(core)
    draw_portrait(axes, core.problem.model, case, core.paths(case, steps))
    for contours in axes.collections:
        contours.set_paths([_coarse(path) for path in contours.get_paths()])
    axes.set(title=title, xlabel="x1", ylabel="x2")


def projection() -> None:
    with _panels("projection", 2, height=3.2) as panels:
        for axes, name in zip(panels, ("linear-fractional-box", "nonlinear-fractional-box"), strict=True):
            _draw_portrait(axes, name, compiled(name, network="projection", step=0.125))


def energy() -> None:
    cores = [
        compiled("optical-filter-snr", network="projection"),
        compiled("linear-fractional-three-cuts", network="xia-wang", step=0.1),
        compiled("sixth-power-convex-equalities", network="sign", activation="boundary-layer"),
    ]
    with _panels("energy", 3) as panels:
        for axes, core in zip(panels, cores, strict=True):
            case, stop = _first_case(core)
            draw_energy(axes, energy_curves(core.plan, core.fixed, case, stop)[-1], stop)
            axes.set(title=f"{core.problem.name}\n{core.network}, {core.word} bits", xlabel="step")
        panels[0].set_ylabel("energy above its least")
        panels[0].legend()


def outside() -> None:
    """The paper's networks start outside the box too, where a core's start would be clamped."""
    starts = {"linear-fractional-box": (0.5, 3), "nonlinear-fractional-box": (4, 3)}
    with _panels("outside", 2) as panels:
        for axes, (name, start) in zip(panels, starts.items(), strict=True):
            _draw_network(axes, name, "projection", 40, step=2**-6, gain=1.0, start=start)
            axes.set_title(f"{name}, from {start}")


def complementarity() -> None:
    with _panels("complementarity", 4) as panels:
        for axes, (name, (step, _, count, _)) in zip(panels, paper_tables.NEOGY.items(), strict=False):
            _draw_network(axes, name, "complementarity", step * count, step=step, dual_gain=1.0)
            axes.set_title(name.removeprefix("linear-fractional-"))


def baselines() -> None:
    names = ("quadratic-fractional-equalities", "sixth-power-convex-equalities")
    with _panels("baselines", 4) as panels:
        for axes, (name, network) in zip(panels, product(names, ("lagrangian", "two-layer")), strict=True):
            _draw_network(axes, name, network, 30, step=2**-10)
            axes.set_title(f"{name.split('-')[0]}, {network}")


def reduction() -> None:
    names = ("reactor-reconciliation-variance-reading", "recycle-reconciliation", "steam-metering-reconciliation")
    with _panels("reduction", 3) as panels:
        for axes, name in zip(panels, names, strict=True):
            _draw_paths(axes, *reconciliation.transient(name))
            axes.set(title=name.split("-")[0], ylabel="total error reduction")


def portfolios() -> None:
    drifting = optigate.load("portfolio-time-varying")
    with _panels("portfolios", 4) as panels:
        for target, weights, chances in zip((0.12, 0.08), panels[::2], panels[1::2], strict=True):
            problem = drifting.replace(constants=drifting.constants | {"r": target})
            (t, exact), (_, fixed) = (optigate.Design(problem).trajectory(model=model) for model in ("float", "fixed"))
            _draw_paths(weights, t, exact, fixed)
            objectives = (problem.model.measure({"t": t[:, None]}, x)[0] for x in (exact, fixed))
            _draw_paths(chances, t, *(norm.cdf(-objective)[:, None] for objective in objectives))
            weights.set(title=f"r = {target}", ylabel="weights")
            chances.set(title=f"r = {target}", ylabel="probability")


def learning() -> None:
    """The learning constant multiplies every rate, so it is a longer step."""
    with _panels("learning", 2) as panels:
        for axes, time in zip(panels, (10, 1), strict=True):
            for constant in (1, 10):
                step = 2**-11
                steps = round(time / step)
                paths = (
                    paper_tables.states(
                        CHEN_FANG_PROBLEMS["P1"],
                        "penalty",
                        steps,
                        fixed,
                        step=constant * step,
                        penalty=10,
                        start=(5, 0),
                    )
                    for fixed in (False, True)
                )
                _draw_paths(axes, step * np.arange(steps + 1), *(path[:, :2] for path in paths))
            axes.set_title(f"η = 1 and the quicker 10, up to t = {time}")


def sign() -> None:
    with _panels("sign", 3) as panels:
        for axes, network in zip(panels, paper_tables.GUO_NETWORKS, strict=True):
            exact, fixed = (paper_tables.gaussian("gaussian-five-variables", network, fixed) for fixed in (False, True))
            _draw_paths(axes, paper_tables.GAUSSIAN_STEP * np.arange(len(exact)), exact, fixed)
            axes.set_title(network)


def penalty() -> None:
    with _panels("penalty", 3, height=3.2) as panels:
        for axes, (title, name) in zip(panels, CHEN_FANG_PROBLEMS.items(), strict=True):
            _draw_portrait(axes, title, compiled(name, network="penalty", step=2**-7, tolerance=0.02, penalty=10))


def zead() -> None:
    tracker = compiled("time-varying-four-variables", formula="two-step", step=0.1).tracker
    with _panels("zead", 3) as (roots, steps, residuals):
        draw_roots(roots, [Formula.parse(name) for name in ("euler", "two-step", "three-step", "four-step", "central")])
        roots.set(xlabel="step", ylabel="largest root's modulus")
        draw_stable_range(steps, "two-step")
        steps.set(title="two-step:a", xlabel="a", ylabel="step")
        draw_residuals(residuals, tracker, tracker.moving.stream(), "two-step", tracker.gain)
        residuals.set(title="two-step:a", xlabel="a", ylabel="residual")
        roots.legend(fontsize=7, loc="lower right", labelspacing=0.2, handlelength=1)
        for axes in (steps, residuals):
            axes.legend(fontsize=8)


def zhang() -> None:
    with _panels("zhang", 2) as panels:
        for axes, name in zip(panels, ("time-varying-four-variables", "portfolio-time-varying"), strict=True):
            _draw_core(axes, name)


def masses() -> None:
    with _panels("masses", 2) as (settling, tracking):
        _draw_core(settling, "mpc-masses", network="splitting")
        _draw_core(tracking, "planar-arm")


FIGURES = {
    draw.__name__: draw
    for draw in (
        projection,
        outside,
        energy,
        complementarity,
        sign,
        baselines,
        reduction,
        portfolios,
        penalty,
        learning,
        zead,
        zhang,
        masses,
    )
}
