"""Kalman filters at full order."""
