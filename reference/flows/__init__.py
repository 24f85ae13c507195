"""The flows in float64: their equations, their discretisation and their tuning."""
