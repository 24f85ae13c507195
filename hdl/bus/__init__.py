"""The wrappers that put a core on a bus or between streams."""
