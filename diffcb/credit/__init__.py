"""Credit risk. `base` has the interfaces, and each other file one or a few models."""
