"""A step graph in integers: its formats, its program, the emulator, and the search for a word."""
