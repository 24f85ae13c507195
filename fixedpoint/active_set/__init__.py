"""The `active-set` network in fixed point: its integer program, its emulator, and the choice of its word."""
