"""Fits a deal's numbers to its quotes. Solvers run on the host, and ask for the prices of many deals at once."""
