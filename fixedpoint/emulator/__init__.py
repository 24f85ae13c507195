"""The bit-exact emulator of an integer program.

It may import `reference`, and the modules directly in `fixedpoint`.
"""
