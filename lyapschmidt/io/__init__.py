"""Problem files, mesh files and saved results."""
