"""Smoothed least-squares Monte Carlo.

`times`, `given` and `plan` work on the host, and `simulation` adds the amounts. `motion` moves paths through a step,
`clauses` keeps their triggers and resets, and `choice` decides at a node. `backward` fits the value of holding on with
`spline`, and `forward` values that policy on fresh paths from `draws`.
"""
