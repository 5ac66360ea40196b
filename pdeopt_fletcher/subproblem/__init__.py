"""A quadratic in a region. Nothing here knows the penalty."""
