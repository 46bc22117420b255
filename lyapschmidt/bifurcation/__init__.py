"""How the solutions change with a parameter."""
