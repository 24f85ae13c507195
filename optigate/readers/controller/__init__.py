"""The parts from which `mpc` writes a controller as a problem."""
