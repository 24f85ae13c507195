"""A flow's program as hardware: the units, the schedule and the core."""
