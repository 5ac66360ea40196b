"""Solves and feedback for a problem in stages, where a solve is a sweep."""
