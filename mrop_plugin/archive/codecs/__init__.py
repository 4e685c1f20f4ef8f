"""How a partition's coverage and values become bytes, and back."""
