"""The parts behind `diagram`: the family of fibers, and the result."""
