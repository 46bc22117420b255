"""The symmetries of a problem: for the search, and to sort the solutions into classes."""
