"""The updates of σ and δ, and whether the loop is closed."""
