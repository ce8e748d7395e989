"""Optimal control, and closed loops."""
