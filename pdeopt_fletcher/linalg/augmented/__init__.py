"""Solves with N = J D Jᵀ + δ²I."""
