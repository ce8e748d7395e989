"""Setting a model against a measured log: its real misses, wild readings and wider bars."""
