"""Boards, the UART bridge, and the tools that make a bitstream."""
