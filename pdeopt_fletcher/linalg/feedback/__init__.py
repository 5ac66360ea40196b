"""The closed loop: the control feeds back on the state, and K = J_u − J_z F takes the place of J_u."""
