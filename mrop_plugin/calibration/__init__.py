"""Self-calibration: solving for the antennas' gains, in turn with the sky."""
