"""The estimated cost of every bundled example beside Yosys's count, and the weights that fit the flows' counts best."""

import sys

import numpy as np
from scipy.optimize import nnls

from optigate.hdl.board.synthesis import cell_counts, lut_count
from optigate.hdl.flows.estimate import LUTS_PER, logic_bits
from optigate.methods.choice import compiler_for
from optigate.methods.flows.candidate import FlowCandidate
from optigate.readers.examples import examples

RIDGE = 0.2  # Towards the present weights. Kinds of logic that come together would otherwise fit as free.


def best_fit(shares: list[list[float]]) -> dict[str, float]:
    """The LUTs for a bit of each kind of logic. Each row of `shares` is one core's bits of each kind over its LUTs."""
    present = np.array(list(LUTS_PER.values()))
    matrix = np.vstack([shares, np.diag(RIDGE / present)])
    wanted = np.concatenate([np.ones(len(shares)), np.full(len(present), RIDGE)])
    weights, _ = nnls(matrix, wanted)
    return {kind: round(float(weight), 2) for kind, weight in zip(LUTS_PER, weights, strict=True)}


def main(names: list[str]) -> None:
    print("| Example | Network | DSPs | counted | LUTs | counted | Ratio | Block RAMs | counted |")
    print("|---" * 9 + "|")
    shares = []
    for name in names or examples():
        core = compiler_for(name, {})
        text, hardware = core.generate("none", None)
        cells = cell_counts(text, hardware.top)
        luts = lut_count(cells)
        cost = core.cost
        if isinstance(core, FlowCandidate):
            shares.append([logic_bits(core.schedule).get(kind, 0) / luts for kind in LUTS_PER])
        row = [name, core.network, cost.dsps, cells.get("MULT18X18D", 0), cost.luts, luts, f"{cost.luts / luts:.2f}"]
        row += [cost.brams, cells.get("DP16KD", 0)]
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    if shares:
        print("\nBest fit:", best_fit(shares))


if __name__ == "__main__":
    main(sys.argv[1:])
