"""The trust-region method that minimises the penalty."""
