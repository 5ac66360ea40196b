"""Matrix-free PDE-constrained optimisation."""
