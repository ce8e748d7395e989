"""Reduced filters: their design, their exact error and their estimates."""
