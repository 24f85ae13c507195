"""The choice of word lengths, and the analysis of the error that they leave.

It may import all of `reference` and `fixedpoint`.
"""
