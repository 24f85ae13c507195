"""Measures the tables of docs/papers.md again, and draws the figures: python benchmarks/papers.py [NAME ...]

A table stands in the page below the line <!-- table: NAME -->. The text around it is left as it is.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from paper_figures import FIGURES
from scipy.stats import norm

import optigate
import paper_tables
import reconciliation
from paper_tables import CHEN_FANG_PROBLEMS, CHEN_FANG_STARTS, NEOGY, compiled

PAGE = Path(__file__).parents[1] / "docs/papers.md"
MODELS = ("float", "fixed")
BOTH = (False, True)  # The argument `fixed` of the experiments.


def table(head: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {head} |", "|---" * (head.count(" | ") + 1) + "|"]
    return "".join(line + "\n" for line in lines + ["| " + " | ".join(map(str, row)) + " |" for row in rows])


def point(x: Iterable[float], digits: int = 4) -> str:
    return "(" + ", ".join(f"{round(float(value), digits) + 0:g}" for value in x) + ")"


def _solved(name: str, **choices) -> list[object]:
    """The objective in float64 and in fixed point, the word, and what the core said and how far off it was."""
    core = compiled(name, **choices)
    exact, fixed = (core.solve(model=model)[0] for model in MODELS)
    objectives = (f"{result.objective:.5g}" for result in (exact, fixed))
    return [*objectives, core.word, f"{fixed.core_status}, {fixed.steps}", f"{fixed.error:.1e}"]


_SOLVED = "float64 | Fixed point | Word | Core's status, steps | Error"


def zhang_lu() -> str:
    printed = {"linear-fractional-box": "1/3", "nonlinear-fractional-box": "1/13"}
    printed |= dict.fromkeys(("optical-filter-snr", "channel-capacity-per-cost", "macroeconomic-growth-rate"), "none")
    rows = [[f"`{name}`", value, *_solved(name, network="projection")] for name, value in printed.items()]
    return table(f"Example | Printed objective | {_SOLVED}", rows)


def _neogy(run, column: int) -> str:
    rows = []
    for name, printed in NEOGY.items():
        (updates, end), (fixed_updates, fixed_end) = (run(name, fixed) for fixed in BOTH)
        rows.append([f"`{name}`", printed[column], updates, fixed_updates, point(end), point(fixed_end)])
    return table("Example | Printed count | float64 updates | Fixed point | float64 end | Fixed-point end", rows)


def neogy_2() -> str:
    return _neogy(paper_tables.look_ahead, 2)


def neogy_1() -> str:
    return _neogy(paper_tables.xia_wang, 3)


def guo_cores() -> str:
    activations = {
        "gaussian-on-a-line": "sign",
        "gaussian-five-variables": "boundary-layer",
        "quadratic-fractional-equalities": "boundary-layer",
        "sixth-power-convex-equalities": "boundary-layer",
    }
    rows = [[f"`{name}`", kind, *_solved(name, network="sign", activation=kind)] for name, kind in activations.items()]
    return table(f"Example | Activation | {_SOLVED}", rows)


def guo_baselines() -> str:
    def distances(name: str, network: str) -> str:
        paths = [paper_tables.gaussian(name, network, fixed) for fixed in BOTH]
        return ", ".join(f"{np.abs(x[-len(x) // 4 :] - paper_tables.optimum(name)).max():.2g}" for x in paths)

    rows = [
        [f"`{name}`", *(distances(name, network) for network in paper_tables.GUO_NETWORKS)]
        for name in ("gaussian-on-a-line", "gaussian-five-variables")
    ]
    return table(" | ".join(["Example", *(f"`{network}`" for network in paper_tables.GUO_NETWORKS)]), rows)


def guo_reconciliation() -> str:
    readings = {
        "5.1": {"as printed": "reactor-reconciliation", "repaired": "reactor-reconciliation-variance-reading"},
        "5.2": {"as printed": "recycle-reconciliation", "repaired": "recycle-reconciliation-variance-reading"},
        "5.3": {"as printed": "steam-metering-reconciliation"},
    }
    rows: list[list[object]] = []
    for example, names in readings.items():
        gaussian, *cauchy = (f"{value:.3f}" for value in reconciliation.PRINTED[example])
        rows.append([example, "the thesis's result", gaussian, *cauchy, "", "", ""])
        for reading, name in names.items():
            found = reconciliation.monte_carlo(name, balanced=reading == "repaired")
            figures = [found.gaussian.mean(), found.fixed.mean(), found.fixed.max(), found.fixed.min()]
            figures += [found.exact.mean(), found.best.mean()]
            rows.append(["", reading, *(f"{value:.3f}" for value in figures), f"{found.converged}, {found.wrong}"])
    head = "Gaussian mean | Cauchy mean | Max | Min | Mean in float64 | Mean of the best optima | Converged, wrong"
    return table(f"Example | Data | {head}", rows)


def guo_portfolios() -> str:
    printed = {
        "portfolio-five-assets": "77.58%",
        "portfolio-with-bank": "77.58%",
        "portfolio-target-equals-bank-rate": "99.79%",
    }
    rows = []
    for name, chance in printed.items():
        design = optigate.Design(paper_tables.as_printed(name))
        exact, fixed = (design.solve(model=model)[0] for model in MODELS)
        chances = (f"{norm.cdf(-result.objective):.2%}" for result in (exact, fixed))
        rows.append([f"`{name}`", chance, *chances, fixed.core_status, point(fixed.x, 3)])
    return table("Example | Printed | float64 | Fixed point | Core's status | Weights", rows)


def chen_fang_1() -> str:
    rows = [
        [s, point(printed), *(point(paper_tables.penalty(s, fixed)) for fixed in BOTH)]
        for s, printed in paper_tables.CHEN_FANG.items()
    ]
    return table("s | Printed | float64 | Fixed point", rows)


def chen_fang_problems() -> str:
    step = 2**-5
    rows = []
    for title, name in CHEN_FANG_PROBLEMS.items():
        paths = [paper_tables.penalty_path(name, step, 1000, penalty=10, start=start) for start in CHEN_FANG_STARTS]
        fixed = paper_tables.penalty_path(name, step, 1000, fixed=True, penalty=10)
        end = paths[0][-1]
        last_outside = max(np.flatnonzero(np.abs(path - end).max(axis=1) > 1e-3)[-1] for path in paths)
        ends = (point(x) for x in (paper_tables.optimum(name), end, fixed[-1]))
        rows.append([f"{title}, `{name}`", *ends, f"{step * (last_outside + 1):.3g}"])
    return table("Problem | Optimum | float64 end | Fixed-point end | Settled by t", rows)


def chen_fang_shapes() -> str:
    step = 2**-11
    name = CHEN_FANG_PROBLEMS["P1"]
    times = (0.1, 0.5, 2, 10)
    shapes = {
        "½g², the paper's": ("quadratic", 100),
        "10 ln cosh(g/10), the paper's": ("log-cosh", 10),
        "g²/20": ("quadratic", 10),
        "g²/20 up to 10, then linear": ("huber", 10),
    }
    rows = []
    for function, (shape, s) in shapes.items():
        path = paper_tables.penalty_path(name, step, times[-1], penalty=s, shape=shape, start=CHEN_FANG_STARTS[2])
        distances = np.linalg.norm(path - paper_tables.optimum(name), axis=1)
        rows.append([function, f"`{shape}`", s, *(f"{distances[round(t / step)]:.3g}" for t in times)])
    return table(" | ".join(["Φ(g) at s = 10", "`shape`", "`penalty`", *(f"t = {t}" for t in times)]), rows)


def formulas() -> str:
    rows = []
    for name in ("euler", "two-step", "three-step", "four-step"):
        core = compiled("time-varying-four-variables", formula=name, step=0.1)
        residuals = (f"{core.solve(model=model)[0].details['residual']:.2e}" for model in MODELS)
        rows.append([f"`{name}`", *residuals, core.word])
    return table("Formula | float64 | Fixed point | Word", rows)


TABLES = {
    measure.__name__: measure
    for measure in (
        zhang_lu,
        neogy_2,
        neogy_1,
        guo_cores,
        guo_baselines,
        guo_reconciliation,
        guo_portfolios,
        chen_fang_1,
        chen_fang_problems,
        chen_fang_shapes,
        formulas,
    )
}


def _replace_table(name: str, text: str) -> None:
    marked = re.search(rf"<!-- table: {name} -->\n\n((?:\|.*\n)+)", page := PAGE.read_text(encoding="utf-8"))
    if marked is None:
        raise SystemExit(f"{PAGE} has no table below <!-- table: {name} -->")
    PAGE.write_text(page[: marked.start(1)] + text + page[marked.end(1) :], encoding="utf-8")


def main(names: list[str]) -> None:
    if unknown := set(names) - {*TABLES, *FIGURES}:
        raise SystemExit(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join([*TABLES, *FIGURES])}")
    for name in names or [*TABLES, *FIGURES]:
        print(name, flush=True)
        if name in TABLES:
            _replace_table(name, TABLES[name]())
        else:
            FIGURES[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
