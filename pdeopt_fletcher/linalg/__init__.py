"""Linear solvers: the state Jacobian and the augmented system."""
