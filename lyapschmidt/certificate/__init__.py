"""Showing that no solution is missing. `docs/certificate.md` has the argument."""
