"""The `active-set` network in fixed point: its integer program, its emulator, and the choice of its word.

It may import all of `reference` and `fixedpoint`.
"""
