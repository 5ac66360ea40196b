"""Solves with one sparse matrix, such as the state Jacobian."""
