"""Fletcher's penalty at one point."""
