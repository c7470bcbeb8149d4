"""Solves, roots and interpolation, with no finance in them."""
