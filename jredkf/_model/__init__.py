"""The kinds of model, their checks and their sampling."""
