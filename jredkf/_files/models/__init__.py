"""Models in the files of other tools."""
