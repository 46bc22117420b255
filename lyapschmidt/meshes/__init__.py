"""Mesh files and their checks, and cells as plain arrays."""
