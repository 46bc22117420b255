"""Compiling pointwise NumPy code into one C loop over the cells."""
