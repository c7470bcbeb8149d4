"""Sizes far above real use, beyond which input is refused before any work is done."""

DEAL_FILE_BYTES = 256 * 2**20  # TOML and JSON are read whole; tables and JSON Lines stream.
YEARS = 100
LIST_ITEMS = 2_000
NODES = 20_000
STEPS = 100_000
LATTICE_CELLS = 20_000_000_000  # nodes × steps × layers for one bond
SCENARIOS = 100_000
COUNT_STATES = 2_048
