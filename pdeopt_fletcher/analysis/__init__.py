"""What follows the optimum: its uncertainty, its sensitivities, its weight, and the objective as a plain function."""
