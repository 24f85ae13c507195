"""Maps an integer program onto units and multipliers, and gives each task its cycles."""
