"""The HTML report on a design.

It may import `output` and all that it may import.
"""
