"""Pipelined units, the scheduler, the core, buses, boards and synthesis."""
