"""The landscape between the solutions: the orbits of the gradient flow that join them."""
