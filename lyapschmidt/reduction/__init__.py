"""The reduced map r(t) of a discrete equation: on the mesh, on a small model of it, and with rigorous bounds."""
