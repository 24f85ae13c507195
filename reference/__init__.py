"""The methods in float64, and the independent solvers that judge them."""
