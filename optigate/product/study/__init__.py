"""Quantisation studies: the sweep, the search for formats, and their report."""
