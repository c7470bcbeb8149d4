"""What every engine solves: how the state moves, and who may do what for how much."""
