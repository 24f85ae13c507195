"""The true optimum of each case, from solvers that share nothing with the networks."""
