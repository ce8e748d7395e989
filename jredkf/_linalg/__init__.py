"""Linear algebra: arrays in, arrays out. Knows nothing of models."""
