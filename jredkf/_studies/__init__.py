"""Monte Carlo studies, and choosing where to put sensors."""
