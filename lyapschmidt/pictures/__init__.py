"""Pictures. They are drawn on rank 0, with no display."""
