"""The model: its checks, its sampling and its simulation."""
