"""The active-set method behind the interface."""
