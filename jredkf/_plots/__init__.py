"""Plots, with the matplotlib extra."""
