"""The bit-exact emulator of an integer program."""
