"""The plant in closed loop with a core, beside the same loop under exact optima."""
