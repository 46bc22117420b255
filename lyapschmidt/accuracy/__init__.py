"""How well the mesh stands in for the PDE."""
