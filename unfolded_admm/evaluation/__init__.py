"""Monte Carlo studies: sweeps, statistics, bounds, figures and reports."""
