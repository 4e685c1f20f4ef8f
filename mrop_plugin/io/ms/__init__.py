"""Measurement Sets in and out. Only this package imports dask-ms or casacore."""
