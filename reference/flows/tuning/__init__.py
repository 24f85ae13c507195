"""The choice of network, settings and stop threshold, made in float64."""
