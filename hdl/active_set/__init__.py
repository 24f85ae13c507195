"""The active-set core as hardware: lanes that hold the tableau's rows, a scalar unit, and their sequencer.

It may import `core` and all that it may import.
"""
