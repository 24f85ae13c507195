"""The hardware between a core's ports and its solver."""
