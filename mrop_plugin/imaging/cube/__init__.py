"""Spectral-line cubes: a plane for each channel, with the continuum taken out first."""
