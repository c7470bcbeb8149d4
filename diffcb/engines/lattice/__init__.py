"""Finite differences on two nested grids, extrapolated.

Values have four axes: the state's nodes, the layers of any clause with a memory, the second factor's nodes, and bonds.
Bonds come last so that every sweep runs over them in vector registers.
"""
