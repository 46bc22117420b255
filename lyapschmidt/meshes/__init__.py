"""Whole meshes as arrays on one rank: converting, refining and checking them, and handing them to DOLFINx."""
