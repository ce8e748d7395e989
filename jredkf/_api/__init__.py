"""The public functions: they check arguments, keep names, and call the traced core."""
