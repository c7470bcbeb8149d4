"""Blocks on cores, devices and clusters, and the cache of compiled programs."""
