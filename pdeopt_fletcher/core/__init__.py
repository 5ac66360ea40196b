"""The problem protocol, and what every layer shares."""
