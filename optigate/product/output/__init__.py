"""A core's folder: writing it, and solving, verifying and synthesising from it."""
