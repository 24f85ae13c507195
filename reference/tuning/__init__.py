"""The choice of network, settings and stop threshold, made in float64.

It may import all of `reference`.
"""
