"""A primal–dual barrier method for inequalities."""
