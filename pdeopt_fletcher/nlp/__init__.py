"""The problem protocol from NumPy callables."""
