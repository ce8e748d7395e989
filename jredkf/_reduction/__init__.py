"""Model reduction and the analysis that goes with it."""
