"""Quantisation studies: the sweep, the search for formats, and their report.

It may import `report` and all that it may import.
"""
