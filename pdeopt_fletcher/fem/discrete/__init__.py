"""The mathematics of a statement on its mesh, for N ≥ 1 stages."""
