"""The files that results are saved in. `docs/results.md` describes their formats."""
