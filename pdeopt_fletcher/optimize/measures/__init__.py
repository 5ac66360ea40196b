"""How far a point is from a solution."""
