"""Inequalities, by primal–dual interior-point steps on the penalty of their Lagrangian."""
