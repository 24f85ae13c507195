"""The arithmetic between a core's ports and its solver: `codes`, `fallback` and `keep`."""
