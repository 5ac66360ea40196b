"""From UFL forms to numbered vectors and matrices."""
