"""Errors, limits, checked fields and the plugin registry."""
