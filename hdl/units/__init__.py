"""The logic of each kind of pipelined unit.

It may import `fixedpoint` and `reference`.
"""
