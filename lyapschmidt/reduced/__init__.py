"""Zeros, certificates and continuation for a map r on R^k. NumPy alone: no mesh and no MPI."""
