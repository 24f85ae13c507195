"""From a step and its formats to the integer program."""
