"""Tries a built core on many fresh inputs, against an independent solver."""
