"""Engines. They know the interfaces of rates, credit and exercise, and no particular model."""
