"""The solvers that the speed benchmark compares. Each module has `SETTINGS` and `prepare`."""
