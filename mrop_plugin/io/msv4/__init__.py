"""Measurement Sets of version 4, in zarr, read as the tables of version 2."""
