"""From a trial point to a verdict and a new radius."""
