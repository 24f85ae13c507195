"""Problems, the step graph, the networks and their float64 solvers."""
