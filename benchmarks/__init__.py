"""Benchmarks; docs/performance.md and docs/cutest.md describe them."""
