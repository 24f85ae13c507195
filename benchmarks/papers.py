"""Writes docs/papers.md and its plots: each paper's printed figures beside Optigate's."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import optigate
import paper_tables
import reconciliation
from optigate.flow.report.page import PLOT_STYLE

DOCS = Path(__file__).parents[1] / "docs"
MODELS = ("float", "fixed")


def table(head: str, rows: list[list[object]]) -> str:
    return "\n".join(
        [
            f"| {head} |",
            "|---" * (head.count("|") + 1) + "|",
            *("| " + " | ".join(map(str, row)) + " |" for row in rows),
        ]
    )


def point(x: np.ndarray, digits: int = 4) -> str:
    return "(" + ", ".join(f"{round(float(value), digits) + 0:g}" for value in x) + ")"


def solved(name: str, printed: str, **choices) -> list[object]:
    design = optigate.Design(name, **choices)
    exact, fixed = (design.solve(model=model)[0] for model in MODELS)
    return [
        f"`{name}`",
        design.network,
        printed,
        f"{exact.objective:.5g}",
        f"{fixed.objective:.5g}",
        design.word,
        f"{fixed.status}, {fixed.steps}",
    ]


def objectives(rows: list[list[object]]) -> str:
    return table("Example | Network | Printed objective | float64 | Fixed point | Word | Status, steps", rows)


def plot(file: str, panels: list[tuple[str, dict]]) -> str:
    """Trajectories: float64 as lines, fixed point as dots."""
    with matplotlib.rc_context(PLOT_STYLE):
        figure = Figure(figsize=(4 * len(panels), 2.7), layout="constrained")
        for axes, (name, choices) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            design = optigate.Design(name, **choices)
            for model, style, most in (("float", "-", 300), ("fixed", ".", 25)):
                t, x = design.trajectory(model=model)
                axes.set_prop_cycle(None)
                axes.plot(t[:: len(t) // most + 1], x[:: len(t) // most + 1], style, linewidth=1)
            axes.set(title=f"{name}, {design.network}", xlabel="t", ylabel="x")
        figure.savefig(DOCS / "figures" / file, metadata={"Date": None, "Creator": None})
    return f"![Trajectories in float64 (lines) and fixed point (dots)](figures/{file})"


def zhang_and_lu() -> str:
    names = {"linear-fractional-box": "1/3", "nonlinear-fractional-box": "1/13"}
    names |= dict.fromkeys(("optical-filter-snr", "channel-capacity-per-cost", "macroeconomic-growth-rate"), "none")
    return f"""## Zhang and Lu 2012

"A Recurrent Neural Network for Nonlinear Fractional Programming".

{objectives([solved(name, printed, network="projection") for name, printed in names.items()])}

{plot("projection.svg", [(name, {"network": "projection", "step": 0.125}) for name in list(names)[:2]])}

Both examples reproduce. The applications have no numbers in the paper, so ours are made up. The starts of
Example 7.2 lie outside the box, one of them beyond a pole; Optigate clamps them. Equation (7.4) has a wrong
term, which does not matter here because gradients come from the objective."""


def neogy() -> str:
    tables = []
    for run, column in ((paper_tables.look_ahead, 2), (paper_tables.xia_wang, 3)):
        runs = {name: (run(name), run(name, fixed=True)) for name in paper_tables.NEOGY}
        rows = [
            [f"`{n}`", paper_tables.NEOGY[n][column], a[0], b[0], point(a[1]), point(b[1])]
            for n, (a, b) in runs.items()
        ]
        tables.append(
            table(
                "Example | Printed count | float64 updates | Fixed point | float64 end | Fixed-point end",
                rows,
            )
        )
    figure = plot(
        "complementarity.svg",
        [("linear-fractional-three-cuts", {"network": name, "step": 0.1}) for name in ("complementarity", "xia-wang")],
    )
    return f"""## Neogy, Das and Das

"On Linear Fractional Programming Problem and its Computation Using a Neural Network Model". Fixed point is
{paper_tables.FIXED.word} bits here. Table 2, `complementarity`, stopped
when |dx| + |du| is below the paper's tolerance:

{tables[0]}

Table 1, `xia-wang`, stopped when |dz| is below it:

{tables[1]}

{figure}

Table 2 prints the updates plus one, and needs the sum of the norms where the text tests each by itself.
Table 1 needs a gain of 0.1 that the paper leaves out. Neither rule bounds the error: the fourth example
stops 0.1 from its optimum, so Optigate's cores use their own threshold."""


def guo() -> str:
    layer = {"network": "sign", "options": {"activation": "boundary-layer"}}
    rows = [solved("gaussian-on-a-line", "plots only", network=name) for name in ("sign", "lagrangian")]
    rows += [
        solved(name, "plots only", **layer)
        for name in ("quadratic-fractional-equalities", "sixth-power-convex-equalities")
    ]
    reductions = {name: reconciliation.monte_carlo(name) for name in reconciliation.PRINTED}
    reduced = [
        [
            f"`{n}`",
            reconciliation.PRINTED[n],
            f"{r.exact.mean():.3f}",
            f"{r.fixed.mean():.3f}",
            f"{r.converged} of {len(r.fixed)}",
        ]
        for n, r in reductions.items()
    ]
    chances = []
    for name, printed in (
        ("portfolio-five-assets", "77.58%"),
        ("portfolio-with-bank", "77.58%"),
        ("portfolio-target-equals-bank-rate", "99.79%"),
    ):
        design = optigate.Design(name)
        results = [design.solve(model=model)[0] for model in MODELS]
        chances.append(
            [
                f"`{name}`",
                printed,
                *(f"{norm.cdf(-r.objective):.2%}" for r in results),
                point(results[1].x, 3),
            ]
        )
    figure = plot(
        "sign.svg",
        [
            ("gaussian-on-a-line", {"network": "sign"}),
            ("gaussian-on-a-line", {"network": "lagrangian", "step": 2**-5, "step_limit": 2000}),
        ],
    )
    return f"""## Guo 2011

"A Neurodynamic Optimization Approach to Constrained Pseudoconvex Optimization". The last two rows use the
boundary layer.

{objectives(rows)}

{figure}

As the thesis says, the Lagrangian network does not settle on the Gaussian. The two-layer network (2.11)
diverges as printed, and (6.5) swaps the bounds; both are corrected here.

Mean total error reduction (Table 5.2), over seeded trials with Gaussian noise and one gross error of 5 to 10 σ:

{table("Example | Printed | float64 | Fixed point | Converged in fixed point", reduced)}

**Table 5.2 does not reproduce.** The thesis leaves the noise model open, its "true" flows do not balance,
and its σ look like variances. Its steam matrix has four wrong or missing entries, repaired here from the
flow balances. The Cauchy objective is not pseudoconcave, so these optima are local.

The probability of reaching the target return (Section 6.4):

{table("Example | Printed | float64 | Fixed point | Weights", chances)}

**The probabilities cannot be checked**: the mean returns and one variance are not printed, so ours are
stand-ins. With the bank rate as the target, the best bank weight is 0 and not about 0.9, since the bank
then adds variance and no excess return."""


def chen_and_fang() -> str:
    rows = [
        [s, point(printed), *(point(paper_tables.penalty(s, fixed)) for fixed in (False, True))]
        for s, printed in paper_tables.CHEN_FANG.items()
    ]
    figure = plot(
        "penalty.svg",
        [
            (
                "penalty-linear-program",
                {"network": "penalty", "step": 2**-5, "step_limit": 320, "options": {"penalty": s}},
            )
            for s in (1, 10)
        ],
    )
    return f"""## Chen and Fang 1998

"Solving Convex Programming Problems with Equality Constraints by Neural Networks". Table 1, the variables
and slacks of `penalty-linear-program` at t = 10:

{table(f"s | Printed | float64 | Fixed point, {paper_tables.FIXED.word} bits", rows)}

{figure}

The table reproduces to 0.01 and no closer; its first row is not yet an equilibrium. The equations need the
clamp at zero that (53) to (58) leave out, and (54) has g3 for g2."""


def sun() -> str:
    rows = []
    for name in ("euler", "two-step", "three-step", "four-step"):
        design, formula = (
            optigate.Design("time-varying-four-variables", formula=name, step=0.1),
            optigate.Formula.parse(name),
        )
        rows.append(
            [
                name,
                formula.order,
                f"{formula.step_bound:.3g}",
                *(f"{design.solve(model=m)[0].details['residual']:.2e}" for m in MODELS),
                design.word,
            ]
        )
    return f"""## Sun, Tian and Wang 2019

"Discrete-Time Zhang Neural Networks for Time-Varying Nonlinear Optimization", doi 10.1155/2019/4745759.
**The formulas are re-derived and the test problem is a reconstruction**, because the text available to us
has neither. So there are no printed figures to compare. The largest |∇f| from t = 5 to 10, at a gap of 0.01
and a gain of 0.1:

{table("Formula | Order | Stable gains below | float64 | Fixed point | Word", rows)}

{plot("zhang.svg", [("time-varying-four-variables", {})])}"""


if __name__ == "__main__":
    (DOCS / "figures").mkdir(exist_ok=True)
    head = "# The papers beside Optigate\n\n`make papers` writes this page. Fixed point is the bit-exact emulator."
    sections = [head, zhang_and_lu(), neogy(), guo(), chen_and_fang(), sun()]
    (DOCS / "papers.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    plot("masses.svg", [("mpc-masses", {}), ("planar-arm", {})])
