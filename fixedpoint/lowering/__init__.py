"""From a step and its formats to the integer program.

It may import `analysis` and all that it may import.
"""
