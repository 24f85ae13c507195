"""The active-set core as hardware: lanes that hold the tableau's rows, a scalar unit, and their sequencer."""
