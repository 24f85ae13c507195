"""The wrapper that gives any solver a deadline, a fallback, kept parameters and a converter's codes."""
