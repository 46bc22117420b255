"""The steps behind `solve`: the job, its certificate, its report, and the checks that speak to the PDE."""
