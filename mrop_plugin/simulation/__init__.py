"""Simulated arrays, skies and observations, and the paper's study."""
