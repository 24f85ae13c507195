"""Tries a built core on many fresh inputs, against an independent solver.

It may import the earlier layers, the modules directly in `flow`, `compiler` and `output`.
"""
