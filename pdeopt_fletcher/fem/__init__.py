"""From UFL forms to the problem protocol, and back to fields."""
