"""The largest jobs that are accepted."""

MIN_SIZE = 16
MAX_SIZE = 65_536
MAX_MEASUREMENTS = 2**33
MAX_ANTENNAS = 4096
MAX_BANDS = 4096
MAX_TERMS = 8
MAX_WEIGHT_GRID = 8
# Visibilities are numbered within a block by 32-bit integers.
MAX_BLOCK_SAMPLES = 2**31 - 1
# A block has a table of its baselines by its times, which may be so large however few its rows.
MAX_BLOCK_TABLE = 2**26
