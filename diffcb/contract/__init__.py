"""The bond, its clauses and its market, and their resolution into arrays."""
