"""Fitting models to logs, and judging the fit."""
