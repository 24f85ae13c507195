"""Boards, the UART bridge, and the tools that make a bitstream.

It may import `bus` and all that it may import.
"""
