"""The `active-set` network in float64: a strictly convex QP as a tableau, and the pivots that solve it."""
