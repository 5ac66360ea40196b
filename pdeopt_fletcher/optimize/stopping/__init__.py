"""How far a point is from a solution, and the confirmation of a success."""
