"""The map F(u) = -Laplace(u) - f(x, u), with the bounds on df/du that make it flat."""
