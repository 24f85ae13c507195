"""A problem as the user states it, its model as graphs, presolve, and its cases."""
