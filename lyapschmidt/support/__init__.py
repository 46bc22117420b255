"""What everything may use: errors, MPI, signals, progress, memory, and the differences between DOLFINx versions."""
