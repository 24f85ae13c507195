"""The estimated cost of every bundled example beside Yosys's count, and the weights that fit those counts best."""

import sys

import numpy as np
from scipy.optimize import nnls

from optigate.flow.compiler.choice import compiler_for
from optigate.flow.compiler.flows import FlowCompiler
from optigate.hdl.board.synthesis import cell_counts, lut_count
from optigate.hdl.estimate import LUTS_PER, estimate, logic_bits
from optigate.reference.readers.examples import examples

RIDGE = 0.2  # Towards the present weights. Kinds of logic that come together would otherwise fit as free.


def main(names: list[str]) -> None:
    print("| Example | DSPs estimated | counted | LUTs estimated | counted | Ratio |\n" + "|---" * 6 + "|")
    shares = []
    for name in names or examples():
        flow = compiler_for(name, {})
        if not isinstance(flow, FlowCompiler):  # The estimate is for scheduled cores.
            flow = compiler_for(name, {"network": "splitting"})
        schedule = flow.schedule
        text, hardware = flow.generate("none", None)
        cells = cell_counts(text, hardware.top)
        cost = estimate(schedule)
        luts = lut_count(cells)
        print(
            f"| {name} | {cost.dsps} | {cells.get('MULT18X18D', 0)} | {cost.luts} | {luts} | {cost.luts / luts:.2f} |",
            flush=True,
        )
        shares.append([logic_bits(schedule).get(kind, 0) / luts for kind in LUTS_PER])
    present = np.array(list(LUTS_PER.values()))
    weights = nnls(np.vstack([shares, np.diag(RIDGE / present)]), np.r_[np.ones(len(shares)), [RIDGE] * len(present)])[
        0
    ]
    print("\nBest fit:", {kind: round(float(weight), 2) for kind, weight in zip(LUTS_PER, weights, strict=True)})


if __name__ == "__main__":
    main(sys.argv[1:])
