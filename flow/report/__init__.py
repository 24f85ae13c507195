"""The HTML report on a design.

It may import `loop`, `check`, `output` and all that they may import.
"""
