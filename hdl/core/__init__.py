"""The scheduled core as hardware: sequencer, control store and datapath.

It may import `schedule`, `units` and the earlier layers.
"""
