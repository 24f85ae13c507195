"""The HTML report on a design."""
