"""Formulas: parsing, derivatives, and enclosures of f and df/du. Nothing here communicates."""
