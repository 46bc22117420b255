"""Moving along the fiber of g."""
