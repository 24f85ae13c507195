"""Runs the stages from a problem to a core, with one compiler for each kind of core."""
