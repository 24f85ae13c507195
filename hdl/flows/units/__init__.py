"""The logic of each kind of pipelined unit."""
