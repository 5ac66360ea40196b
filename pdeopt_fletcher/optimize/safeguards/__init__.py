"""What adapts the penalty, and what happens when it leads astray."""
