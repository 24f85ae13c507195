"""The wrappers that put a core on a bus or between streams.

It may import `core` and all that it may import.
"""
