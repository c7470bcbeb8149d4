"""Riskless interest rates. `base` has the interfaces, and each other file a model."""
