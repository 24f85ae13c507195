"""A core's folder: writing it, and solving, verifying and synthesising from it.

It may import the compiler and the earlier layers.
"""
