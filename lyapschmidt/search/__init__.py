"""Finding the solutions on a fiber. Nothing here shows that none is missing."""
