"""A network's equation as a step, and the float64 solvers that run it."""
