"""The largest inputs that Optigate accepts. Past one, it refuses at once instead of running out of memory."""

VARIABLES = 20_000
NONLINEAR_VARIABLES = 500  # For all but convex quadratic and linear programs.
ROWS = 50_000
ENTRIES = 2_000_000  # Of one array or intermediate value; the nonzeros, for a sparse one.
FILE_BYTES = 100 * 2**20  # Also after decompression.
EXPRESSION_DEPTH = 100  # Nested brackets and calls. A flat chain of sums or products counts once.
EXPRESSION_CHARACTERS = 1_000_000  # Room for a flat sum of 10,000 terms.
LOOP_SAMPLES = 100_000
STEPS = 2**24 - 1  # The width of the core's step counter.
