"""The stock's volatility before default. `base` has the interface."""
