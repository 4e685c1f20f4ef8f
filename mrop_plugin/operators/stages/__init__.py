"""The stages of the chain from the sky to the measurements, one operator to a file."""
