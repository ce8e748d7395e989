"""Setting a model against a measured log: its real misses, outliers and wider bars."""
