"""From an iterate to a trial point."""
