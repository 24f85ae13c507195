"""Formats, function tables, the integer program and its bit-exact emulator."""
