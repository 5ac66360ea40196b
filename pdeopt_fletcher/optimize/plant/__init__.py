"""How a run treats its PDE: the first solve, and the loop."""
