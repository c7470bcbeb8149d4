"""From deals to numbers: blocks of bonds, their prices, and their sensitivities."""
